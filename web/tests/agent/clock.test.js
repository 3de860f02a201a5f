// The phone's clock may say anything.

import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { DAY, HOUR, shiftClock } from "../support/site.js";
import { useAgentSite } from "../support/tabs.js";

const site = useAgentSite();
const YEAR = 365 * DAY;

for (const [name, wrongBy] of [
  ["ten years slow", -10 * YEAR],
  ["ten years fast", 10 * YEAR],
]) {
  test(`a clock that is ${name} blocks nothing, and captures carry the hub's time`, async (t) => {
    const context = await site.context(t);
    await shiftClock(context, wrongBy);
    const { agent, device, state } = await site.phone(t, { context });
    await agent.capture("reading", 1);
    await agent.sync();
    const [item] = await site.delivered(device);
    const offBy = (time) => Math.round((time - Date.parse(item.received_at)) / HOUR) * HOUR || 0;
    const { iat } = decodeJwt((await agent.headers("get", "https://api.example.com/a?b")).DPoP);
    assert.deepEqual(
      [
        await state(),
        offBy(Date.parse(item.captured_at)),
        offBy(Date.parse(item.device_time)),
        offBy(iat * 1000),
      ],
      ["active", 0, wrongBy, 0],
    );
    assert.equal(item.time_uncertain, true);
  });
}

test("a clock that is set back offline neither reorders captures nor gives time back", async (t) => {
  const { agent, page, context, device } = await site.phone(t);
  await shiftClock(context, 2 * DAY);
  await agent.capture("reading", 1);
  const { offlineSecondsLeft } = await agent.status();
  assert.equal(Math.round(offlineSecondsLeft / 3600), 5 * 24);

  await shiftClock(context, -YEAR);
  await page.reload();
  await agent.capture("reading", 2);
  assert.equal(Math.round((await agent.status()).offlineSecondsLeft / 3600), 5 * 24);
  const [later, earlier] = await agent.captures();
  assert.ok(later.capturedAt >= earlier.capturedAt);
  await agent.sync();
  assert.deepEqual(
    (await site.delivered(device)).map(({ payload }) => payload),
    [1, 2],
  );
});

test("a lease that has run out stays run out whatever the clock says, until a sync", async (t) => {
  const { agent, page, context, device, state } = await site.phone(t);
  await agent.capture("reading", 1);
  await shiftClock(context, 8 * DAY);
  await assert.rejects(agent.capture("reading", 2), { kind: "not_allowed", code: "lease_over" });
  await shiftClock(context, 0);
  await page.reload();
  await assert.rejects(agent.read("forms"), { code: "lease_over" });
  assert.deepEqual([await state(), (await agent.status()).pending], ["expired", 1]);

  await agent.sync();
  assert.deepEqual([await state(), (await site.delivered(device)).length], ["active", 1]);
});

test("a phone that wakes in 1970 and is then put right does not leap ahead", async (t) => {
  const { agent, page, context, state } = await site.phone(t);
  await shiftClock(context, -Date.now());
  await page.reload();
  await agent.capture("reading", 1);
  await shiftClock(context, 0);
  assert.deepEqual(
    [await state(), Math.round((await agent.status()).offlineSecondsLeft / 3600)],
    ["active", 7 * 24],
  );
});

test("a sync that corrects a clock that ran ahead does not put off the idle lock", async (t) => {
  const { agent, context, state } = await site.phone(t);
  await agent.setPin("2468");
  await shiftClock(context, 2 * HOUR);
  await agent.unlock("2468");
  await agent.sync();
  assert.equal(await state(), "active");
  await shiftClock(context, 3 * HOUR);
  assert.equal(await state(), "locked");
});
