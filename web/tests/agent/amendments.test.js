// Corrections, withdrawals and reviews, through the agent's methods.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { NO_READINGS } from "../support/policies.js";
import { dumpOf } from "../support/site.js";
import { openTab, useAgentSite } from "../support/tabs.js";

const site = useAgentSite();

const isRefused = (attempt, code) => assert.rejects(attempt, { kind: "input", code });

test("corrections made offline arrive after their originals, and only one of two tabs can make each", async (t) => {
  const { agent, page, context, device } = await site.phone(t);
  const other = await openTab(site, context);
  const mend = site.proxy.cut();
  const first = await agent.capture("reading", { kpa: 1013 }, { tag: "boiler" });
  const tries = await Promise.allSettled(
    [agent, other.agent, agent].map((each) => each.amend(first.id, { kpa: 101.3 }, { reason: " Mistyped " })),
  );
  const refusals = tries.flatMap(({ reason }) => reason?.code ?? []);
  assert.deepEqual(refusals, ["already_corrected", "already_corrected"]);
  const second = tries.find(({ value }) => value).value;

  const before = await agent.show(first.id);
  assert.deepEqual([before.payload, before.amendedBy, before.canAmend], [{ kpa: 1013 }, second.id, false]);
  const after = await agent.show(second.id);
  assert.deepEqual(
    [after.kind, after.payload, after.amends, after.amendmentReason, after.tag, after.state, after.canAmend],
    ["reading", { kpa: 101.3 }, first.id, "Mistyped", "boiler", "queued", true],
  );
  await isRefused(agent.amend(second.id, 1, { reason: "x".repeat(501) }), "bad_reason");
  await isRefused(agent.amend(second.id, NaN), "not_json");
  await isRefused(agent.amend("nothing", 1), "unknown_capture");
  const third = await agent.withdraw(second.id, { reason: "Wrong boiler" });
  await isRefused(agent.amend(third.id, 1), "is_withdrawal");
  assert.deepEqual(
    (await agent.recentCaptures(2)).map(({ payload, withdraws, isWithdrawn }) => [
      payload,
      withdraws,
      isWithdrawn,
    ]),
    [
      [null, true, false],
      [{ kpa: 101.3 }, false, true],
    ],
  );
  assert.doesNotMatch(JSON.stringify([await agent.captures(), await dumpOf(page)]), /"kpa|Mistyped/);

  mend();
  await agent.sync();
  assert.deepEqual(
    (await site.delivered(device)).map(({ id, payload, amends, amendment }) => [
      id,
      payload,
      amends,
      amendment,
    ]),
    [
      [first.id, { kpa: 1013 }, null, undefined],
      [second.id, { kpa: 101.3 }, first.id, { reason: "Mistyped", withdraws: false }],
      [third.id, null, second.id, { reason: "Wrong boiler", withdraws: true }],
    ],
  );
});

test("only its author sees or corrects a capture, and only while unlocked", async (t) => {
  const phone = await site.phone(t);
  const { agent, operator } = phone;
  const { id } = await agent.capture("reading", 1);
  await agent.sync();
  await site.review(id, { state: "returned", comment: "Check it" });
  await agent.sync();
  assert.equal((await agent.reviews()).length, 1);
  await agent.setPin("2468");
  await agent.lock();
  for (const method of ["show", "withdraw"]) await assert.rejects(agent[method](id), { code: "enter_pin" });
  for (const method of ["reviews", "recentCaptures"])
    await assert.rejects(agent[method](), { code: "enter_pin" });

  await phone.signIn(await site.addOperator());
  await agent.sync();
  assert.deepEqual([await agent.recentCaptures(), await agent.reviews()], [[], []]);
  for (const method of ["show", "withdraw"]) await isRefused(agent[method](id), "not_your_capture");
  await assert.rejects(agent.amend(id, 2, { author: operator.id }), { code: "taken_over" });
});

test("an app that takes no amendments shows values and queues no correction", async (t) => {
  const { agent } = await site.phone(t, { app: await site.addApp() });
  const { id } = await agent.captureJson("reading", "1.50");
  const { json, canAmend } = await agent.show(id);
  assert.deepEqual([json, canAmend], ["1.50", false]);
  await isRefused(agent.amend(id, 2), "amendments_off");
  await isRefused(agent.withdraw(id), "amendments_off");
  assert.equal((await agent.captures()).length, 1);
});

test("a held correction blocks another, until it is discarded", async (t) => {
  const { agent } = await site.phone(t);
  const save = (book) => site.admin.call("PUT", "/apps/field/policies", book);
  const { id } = await agent.capture("reading", { kpa: 1 });
  await agent.sync();
  await site.review(id, { state: "returned", comment: "Too low" });
  await save(NO_READINGS);
  t.after(() => save({ text: "" }));
  await agent.sync();
  const needsAction = async () => (await agent.show(id)).review.needsAction;
  assert.equal(await needsAction(), true);

  const held = await agent.amend(id, { kpa: 2 });
  await agent.sync();
  assert.equal(await needsAction(), false);
  await isRefused(agent.amend(held.id, 3), "capture_held");
  await isRefused(agent.amend(id, 3), "already_corrected");
  await site.discard(held.id, "Still too low");
  await agent.sync();
  assert.deepEqual(
    (await agent.reviews()).map(({ state, comment, needsAction }) => [state, comment, needsAction]),
    [
      ["discarded", "Still too low", false],
      ["returned", "Too low", true],
    ],
  );
  await isRefused(agent.amend(held.id, 3), "capture_discarded");
  assert.equal((await agent.show((await agent.amend(id, 3)).id)).amends, id);
});

test("of two phones' corrections, the one that a reviewer sets aside or amends cannot be corrected", async (t) => {
  const { agent, operator } = await site.phone(t);
  const { id } = await agent.capture("reading", { kpa: 1 });
  await agent.sync();
  await site.review(id, { state: "returned", comment: "Too low" });
  const other = await openTab(site, await site.context(t));
  await other.agent.enroll(await site.link());
  await other.signIn(operator);
  await other.agent.sync();
  assert.deepEqual((await other.agent.show(id)).payload, { kpa: 1 });

  const here = await agent.amend(id, { kpa: 2 });
  const there = await other.agent.amend(id, { kpa: 3 });
  for (const each of [agent, other.agent]) await each.sync();
  const head = await site.head();
  await eventually(() => head.call("GET", `/captures/${there.id}`));
  await site.review(here.id, { payload: { kpa: 4 }, reason: "From the log" }, "amend");
  for (const each of [agent, other.agent]) await each.sync();
  assert.deepEqual((await agent.show(here.id)).review.corrected, { kpa: 4 });
  await isRefused(agent.amend(here.id, 5), "amended_by_reviewer");
  await isRefused(other.agent.amend(there.id, 5), "set_aside");
});
