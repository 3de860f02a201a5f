// What is left to do when an operator, or the device itself, has gone.

import assert from "node:assert/strict";
import { test } from "node:test";
import { DAY, dumpOf, shiftClock } from "../support/site.js";
import { useAgentSite } from "../support/tabs.js";

const site = useAgentSite();

test("work that names its author is refused once another operator has taken over", async (t) => {
  const { agent, signIn } = await site.phone(t);
  const options = { author: (await agent.status()).operator.id };
  await agent.saveDraft("reading", "the first's", options);
  await signIn(await site.addOperator());
  await agent.saveDraft("reading", "the second's");

  const refusal = { kind: "not_allowed", code: "taken_over" };
  await assert.rejects(agent.saveDraft("reading", "late", options), refusal);
  await assert.rejects(agent.saveDraftFile("reading", "photo", undefined, options), refusal);
  await assert.rejects(agent.discardDraft("reading", options), refusal);
  await assert.rejects(agent.capture("reading", 1, { ...options, draft: "reading" }), refusal);
  assert.deepEqual([(await agent.draft("reading")).value, await agent.captures()], ["the second's", []]);
});

test("drafts outlive a sign-out by a week, however old they are", async (t) => {
  const { agent, page, context } = await site.phone(t);
  // The hub's clock cannot be moved. A round trip that seems to take days lets the device's own lead stand.
  const draftsAfterSync = async (days) => {
    await page.reload();
    await page.evaluate((lead) => {
      const [send, now] = [window.fetch, Date.now];
      let trips = 0;
      window.fetch = (...request) => {
        trips++;
        return send(...request);
      };
      Date.now = () => now() + trips * lead;
    }, days * DAY);
    await agent.sync();
    return (await dumpOf(page)).drafts.length;
  };
  await agent.saveDraft("reading", "half");
  await shiftClock(context, 30 * DAY);
  await agent.logout();
  assert.equal(await draftsAfterSync(36), 1);
  assert.equal(await draftsAfterSync(38), 0);
});

test("a background wipe whose last step fails still tells the app to erase what it keeps", async (t) => {
  const { agent, page, device } = await site.phone(t);
  await agent.capture("reading", 1);
  await site.revoke(device);
  const told = await page.evaluate(async () => {
    const told = [];
    indexedDB.deleteDatabase = () => {
      throw new DOMException("Internal error", "UnknownError");
    };
    window.syncInBackground({ onWiped: async () => told.push("wiped") });
    await new Promise((waitUntil) =>
      dispatchEvent(Object.assign(new Event("sync"), { tag: "fieldpass:sync", waitUntil })),
    ).catch(({ code }) => told.push(code));
    return told;
  });
  assert.deepEqual([told, (await site.held(device)).length], [["wiped", "failed"], 1]);
});
