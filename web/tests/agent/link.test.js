// A bad link loses no work and signs nobody out.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { decodeJwt } from "jose";
import { CHUNK, DEVICE, ENROLL, loseReplies, loseReply, SYNC, TOKEN } from "../support/proxy.js";
import { DAY, HOUR, shiftClock, tools } from "../support/site.js";
import { openTab, useAgentSite } from "../support/tabs.js";

const site = useAgentSite();
const MIB = 1024 * 1024;
const ids = (items) => items.map(({ id }) => id);
const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const chunkBytes = () => site.proxy.seen(CHUNK).reduce((sum, { body }) => sum + body.length, 0);

test("lost replies at every step leave one device, one sign-in and each capture once", async (t) => {
  const { agent, page, signIn, captureFile } = await openTab(site, await site.context(t));
  const [link, devices] = [await site.link(), (await site.devices()).length];
  const mend = site.proxy.on(ENROLL, loseReply);
  await assert.rejects(agent.enroll(link), { kind: "unreachable" });
  mend();
  await page.reload();
  const device = await agent.enroll(link);
  assert.equal((await site.devices()).length, devices + 1);

  site.proxy.on(TOKEN, loseReplies(2));
  await signIn(await site.addOperator());
  const captured = [
    await agent.capture("reading", 1),
    await agent.capture("reading", 2),
    await captureFile(200_000),
  ];
  site.proxy.on(SYNC, loseReplies(3));
  site.proxy.on(CHUNK, loseReplies(2));
  await agent.sync();
  assert.deepEqual(ids(await site.delivered(device)), ids(captured));
  assert.deepEqual([(await agent.status()).pending, await site.held(device)], [0, []]);
});

test("a refresh whose reply is lost works a day later, after a reload", async (t) => {
  const { agent, page, context, state } = await site.phone(t);
  const before = await agent.accessToken();
  await shiftClock(context, 9 * HOUR);
  const mend = site.proxy.on(TOKEN, loseReply);
  await assert.rejects(agent.accessToken(), { kind: "unreachable" });
  assert.equal(await state(), "grace");
  mend();
  await shiftClock(context, DAY + 9 * HOUR);
  await page.reload();
  assert.notEqual(await agent.accessToken(), before);
  assert.equal(await state(), "active");
});

test("three tabs that find the token expired together refresh once, and all carry on", async (t) => {
  const first = await site.phone(t);
  const tabs = [first, await openTab(site, first.context), await openTab(site, first.context)];
  const before = await first.agent.accessToken();
  await shiftClock(first.context, 9 * HOUR);
  assert.deepEqual(await Promise.all(tabs.map((tab) => tab.state())), ["grace", "grace", "grace"]);

  // The reply is held until the other two are seen to wait, so all three do meet the expired token.
  site.proxy.reset();
  site.proxy.on(TOKEN, async ({ forward }) => {
    const waiting = async () =>
      (await navigator.locks.query()).pending.filter(({ name }) => /refresh/.test(name));
    await eventually(async () => assert.equal((await first.page.evaluate(waiting)).length, 2));
    return forward();
  });
  const tokens = await Promise.all(tabs.map(({ agent }) => agent.accessToken()));
  assert.deepEqual([new Set([before, ...tokens]).size, site.proxy.seen(TOKEN).length], [2, 1]);

  const captures = tabs.flatMap(({ agent }, tab) =>
    [1, 2, 3, 4, 5].map((n) => agent.capture("reading", { tab, n })),
  );
  const captured = (await Promise.all(captures)).sort((a, b) => a.seq - b.seq);
  await Promise.all(tabs.map(({ agent }) => agent.sync()));
  assert.deepEqual(ids(await site.delivered(first.device)), ids(captured));
});

test("a tab that is killed in the middle of an upload is carried on by the next, from where it was", async (t) => {
  const { agent, page, context, device, captureFile } = await site.phone(t);
  const captured = await captureFile(3 * MIB);
  const session = await tools(page);
  const mend = site.proxy.on(CHUNK, async ({ forward }) => {
    const reply = await forward();
    if (chunkBytes() < MIB) return reply;
    mend();
    session.send("Page.crash").catch(() => undefined);
    await page.waitForEvent("crash");
  });
  await assert.rejects(agent.sync(), /crashed/);
  assert.deepEqual(await site.delivered(device), []);

  const next = await openTab(site, context);
  assert.equal((await next.agent.captures())[0].state, "incomplete");
  await next.agent.sync();
  const delivered = await site.delivered(device);
  assert.deepEqual(ids(delivered), [captured.id]);
  assert.equal(sha256(await site.download(delivered[0].attachments[0])), captured.sha256);
  assert.equal(chunkBytes(), 3 * MIB);
});

test("a 5 MB photo crosses a link that keeps breaking, with under a fifth of it sent twice", async (t) => {
  const { agent, device, captureFile } = await site.phone(t);
  const captured = await captureFile(5_000_000);
  let [carried, breaks] = [0, 0];
  site.proxy.on(CHUNK, async ({ forward, body }) => {
    const room = 700_000 - (carried % 700_000);
    carried += Math.min(room, body.length);
    if (body.length < room) return forward();
    breaks++;
    await forward(room);
  });
  await agent.sync();
  const [{ attachments }] = await site.delivered(device);
  assert.equal(sha256(await site.download(attachments[0])), captured.sha256);
  assert.ok(breaks >= 7 && carried < 6_000_000, `${carried} bytes, ${breaks} breaks`);
});

test("an attachment that cannot get through holds up no other capture, and shows as incomplete", async (t) => {
  const { agent, device, captureFile } = await site.phone(t);
  const [photo, plain] = [await captureFile(50_000), await agent.capture("reading", 1)];
  const mend = site.proxy.on(CHUNK, () => undefined);
  await assert.rejects(agent.sync(), { kind: "unreachable" });
  assert.deepEqual(
    (await agent.captures()).map(({ state }) => state),
    ["delivered", "incomplete"],
  );
  mend();
  await agent.sync();
  assert.deepEqual(ids(await site.delivered(device)), [plain.id, photo.id]);
});

for (const size of [1000, 300_000]) {
  test(`a capture is sent and a wipe order is heard while the hub scans a file of ${size} bytes`, async (t) => {
    const { agent, device, state, captureFile } = await site.phone(t);
    await captureFile(size);
    // A scan delays the reply that says that the file is done.
    const scan = {};
    site.proxy.on(CHUNK, async ({ forward, ended }) => {
      const reply = await forward();
      if (!JSON.parse(reply.body).done) return reply;
      ended.then(() => (scan.wasGivenUp = true));
      await new Promise((resolve) => (scan.finish = resolve));
      return reply;
    });
    const syncing = agent.sync();
    await eventually(() => assert.ok(scan.finish));

    await agent.capture("reading", 1);
    await eventually(async () => assert.equal((await agent.captures())[0].state, "delivered"));
    await site.revoke(device);
    await eventually(async () => assert.equal(await state(), "revoked"));
    assert.ok(!scan.wasGivenUp, "the order came only after the upload had been given up");

    scan.finish();
    const { delivered, wiped } = await syncing;
    assert.deepEqual({ delivered, wiped }, { delivered: 2, wiped: true });
  });
}

test("a link that carries only small requests still takes a backlog", async (t) => {
  const { agent, page, device } = await site.phone(t);
  await page.evaluate(async () => {
    for (let n = 0; n < 40; n++)
      await window.agent.capture("reading", crypto.getRandomValues(new Uint8Array(900)).toBase64());
  });
  site.proxy.on(SYNC, ({ forward, body }) => (body.length > 8000 ? { status: 413 } : forward()));
  assert.equal((await agent.sync()).delivered, 40);
  assert.equal((await site.delivered(device)).length, 40);
});

test("nothing but the hub's signed answer to this very request changes anything", async (t) => {
  const { agent, device, context, state } = await site.phone(t);
  const other = await site.phone(t);
  await site.revoke(other.device);
  site.proxy.reset();
  await other.agent.sync();
  const orderForAnother = site.proxy.seen(SYNC)[0].reply;
  await agent.sync();
  const earlierAnswer = site.proxy.seen(SYNC).at(-1).reply;
  const problem = (status, code) => () => ({
    status,
    body: JSON.stringify({ code, error: "invalid_grant", detail: "No." }),
  });
  const damaged = async ({ forward }) => {
    const reply = await forward();
    reply.body[reply.body.length >> 1] ^= 1;
    return reply;
  };
  const captured = await agent.capture("reading", 1);
  await shiftClock(context, 9 * HOUR);

  for (const fault of [
    () => undefined,
    () => ({ status: 200, body: "<h1>Guest network</h1>" }),
    () => ({ status: 302, headers: { location: site.app } }),
    () => ({ status: 500 }),
    () => ({ status: 429 }),
    problem(400, "account_disabled"),
    problem(401, "invalid_token"),
    problem(403, "device_revoked"),
    () => orderForAnother,
    () => earlierAnswer,
    damaged,
  ]) {
    const mend = site.proxy.on(/device\/sync|oauth\/token/, fault);
    await assert.rejects(agent.sync(), ({ kind }) => kind === "unreachable" || kind === "refused");
    await assert.rejects(agent.accessToken(), ({ kind }) => kind === "unreachable" || kind === "refused");
    assert.deepEqual([await state(), (await agent.status()).pending], ["grace", 1], String(fault));
    mend();
  }
  await agent.sync();
  assert.deepEqual([await state(), ids(await site.delivered(device))], ["active", [captured.id]]);
});

test("the watcher backs off with jitter, and obeys Retry-After even when there is new work", async (t) => {
  const { agent, page, state } = await site.phone(t);
  const retries = () =>
    page.evaluate(() => window.events.flatMap(({ type, after }) => (type === "retrying" ? [after] : [])));
  site.proxy.on(DEVICE, () => ({ status: 503 }));
  await agent.watch();
  await eventually(async () => assert.ok((await retries()).length >= 2));
  const [first, second] = await retries();
  assert.ok(first >= 500 && first <= 1000 && second >= 1000 && second <= 2000, `${first}, ${second}`);

  site.proxy.on(DEVICE, () => ({ status: 429, headers: { "retry-after": "600" } }));
  await agent.capture("reading", 1);
  await eventually(async () => assert.ok((await retries()).at(-1) > 600_000));
  site.proxy.reset();
  await agent.capture("reading", 2);
  await page.evaluate(() => {
    const { setTimeout } = window;
    window.delays = [];
    window.setTimeout = (wake, delay) => {
      window.delays.push(delay);
      return setTimeout(wake, delay);
    };
    for (const type of ["online", "focus"]) dispatchEvent(new Event(type));
  });
  // The watcher has woken, and has gone back to sleep for the rest of the ten minutes.
  await eventually(async () => assert.ok(Math.max(...(await page.evaluate(() => window.delays))) > 500_000));
  assert.deepEqual(
    [site.proxy.seen(DEVICE), await state(), (await agent.status()).isOnline],
    [[], "active", false],
  );
});

test("one tab watches for all, and another takes over when it closes", async (t) => {
  const first = await site.phone(t);
  const second = await openTab(site, first.context);
  await first.agent.watch();
  await second.agent.watch();
  const watchers = async () =>
    Object.values(await navigator.locks.query()).map(
      (locks) => locks.filter(({ name }) => /watch/.test(name)).length,
    );
  await eventually(async () => assert.deepEqual(await first.page.evaluate(watchers), [1, 1]));
  const captured = [await first.agent.capture("reading", 1)];
  await eventually(async () => assert.equal((await first.agent.status()).pending, 0));
  await second.page.close();
  captured.push(await first.agent.capture("reading", 2));
  await eventually(async () => assert.deepEqual(ids(await site.delivered(first.device)), ids(captured)));
});

test("a refresh reply that arrives after a sign-out does not sign the operator back in", async (t) => {
  const { agent, page, context, state } = await site.phone(t);
  await shiftClock(context, 9 * HOUR);
  site.proxy.on(TOKEN, async ({ forward }) => {
    const reply = await forward();
    await agent.logout();
    return reply;
  });
  await assert.rejects(agent.accessToken(), { code: "signed_out" });
  await page.reload();
  assert.deepEqual([await state(), (await agent.status()).operators], ["signed_out", []]);
});

test("a photo is not given up as lost while the receipt for its capture keeps getting lost", async (t) => {
  const { agent, device, captureFile } = await site.phone(t);
  const captured = await captureFile(50_000);
  const mend = site.proxy.on(SYNC, (exchange) =>
    decodeJwt(exchange.headers.dpop).head ? loseReply(exchange) : exchange.forward(),
  );
  await assert.rejects(agent.sync(), { kind: "unreachable" });
  mend();
  await agent.sync();
  const delivered = await site.delivered(device);
  assert.deepEqual([await site.held(device), ids(delivered)], [[], [captured.id]]);
  assert.equal(sha256(await site.download(delivered[0].attachments[0])), captured.sha256);
});
