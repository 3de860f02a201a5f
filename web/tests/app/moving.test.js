// The installed app, when its hub moves to another address.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { Operator, useAppSite } from "../support/operator.js";
import { SYNC } from "../support/proxy.js";

const site = useAppSite();

test("work that was queued before a move arrives, and the app then goes to the new address", async (t) => {
  // The stored page's policy blocks the new address at first, which `site.context` would count as a fault.
  const context = await site.browser.newContext();
  context.setDefaultTimeout(60_000);
  t.after(() => context.close());
  const me = await Operator.atWork(site, context);
  const linkFromBefore = await site.link();
  const regainSignal = await me.loseSignal();
  await me.reading("1");
  await me.reading("2");

  const newAddress = await site.moveHub();
  await regainSignal();
  await eventually(async () => assert.equal((await site.delivered(me.device)).length, 2));

  const policy = () =>
    me.page.evaluate(async () =>
      (await caches.match("./", { ignoreVary: true })).headers.get("Content-Security-Policy"),
    );
  await me.page.reload();
  await eventually(async () => assert.ok((await policy()).includes(site.hub)));
  await me.page.reload();
  await eventually(async () => {
    assert.equal((await site.devices()).find(({ id }) => id === me.device).hub_address, site.hub);
  });
  site.proxy.on(SYNC, () => undefined);
  await me.reading("3");
  await eventually(async () => assert.equal((await site.delivered(me.device)).length, 3));
  assert.ok(newAddress.seen(SYNC).length > 0);

  site.proxy.reset();
  const late = await Operator.open(site, await site.context(t), linkFromBefore);
  await late.enrol();
  await late.signIn("op2.north@example.com");
});
