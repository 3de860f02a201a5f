// Bad input, and what a browser or a hub can do to stored work.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { dumpOf, storageOf, tools } from "../support/site.js";
import { openTab, useAgentSite } from "../support/tabs.js";

const site = useAgentSite();
const ids = (items) => items.map(({ id }) => id);
const reasons = async (device) => (await site.held(device)).map(({ reason }) => reason);
const clear = async (page, storageTypes) =>
  (await tools(page)).send("Storage.clearDataForOrigin", { origin: site.origin, storageTypes });

test("JSON text arrives byte for byte, and what the hub would refuse is never queued", async (t) => {
  const app = await site.addApp({ device: { kinds: ["reading", "hazard"] } });
  const { agent, page, device, captureFile } = await site.phone(t, { app });
  const exact = '{"bar": 101.30, "serial": 12345678901234567890, "é": "\\ud800 <b>"}';
  await agent.captureJson("reading", `\n ${exact} `);
  await agent.capture("reading", "x".repeat(256 * 1024 - 2));
  await agent.captureJson("reading", "[".repeat(64) + "]".repeat(64));
  await captureFile(0);

  const codes = await page.evaluate(async () => {
    const { agent } = window;
    const attach = (...attachments) => agent.capture("reading", 1, { attachments });
    const circle = {};
    circle.self = circle;
    const refused = [
      agent.capture("no spaces", 1),
      agent.capture("other", 1),
      agent.capture("reading", { bar: NaN }),
      agent.capture("reading", undefined),
      agent.capture("reading", circle),
      agent.captureJson("reading", "1 2"),
      agent.captureJson("reading", '"\ud800"'),
      agent.captureJson("reading", "[".repeat(65) + "]".repeat(65)),
      agent.capture("reading", "é".repeat(128 * 1024)),
      attach(...Array(17).fill(new File([], "a"))),
      ...["", "a/b", "a\nb", "\u0085", "é".repeat(128)].map((name) => attach(new File([], name))),
      attach(new File([], "a", { type: "image" })),
      attach(new Blob([])),
    ];
    return (await Promise.allSettled(refused)).map(({ reason }) => `${reason.kind} ${reason.code}`);
  });
  const expected = [
    "bad_kind",
    "refused_by_policy",
    ...Array(5).fill("not_json"),
    "too_deep",
    "too_large",
    "too_large",
  ];
  assert.deepEqual(
    codes,
    [...expected, ...Array(7).fill("bad_attachment")].map((code) => `input ${code}`),
  );
  await agent.sync();
  assert.equal((await site.delivered(device, app)).length, 4);
  assert.ok((await (await site.backend(app, "GET", "captures")).text()).includes(exact));
});

test("full storage refuses new captures clearly, and earlier ones, sync and a wipe still work", async (t) => {
  const context = await site.contextOnDisk(t, site.scope.folder());
  const page = await context.newPage();
  await page.goto(site.app);
  const session = await tools(page);
  await session.send("Storage.overrideQuotaForOrigin", { origin: site.origin, quotaSize: 3_000_000 });
  const phone = await site.phone(t, { context });
  const { agent, device, state } = phone;

  const captured = [];
  const fill = async () => {
    for (let tries = 0; tries < 100; tries++) captured.push(await phone.captureFile(200_000));
  };
  await assert.rejects(fill(), /storage is full/);
  await assert.rejects(
    agent.capture(
      "reading",
      "x".repeat(250_000).replace(/x/g, () => Math.random().toString(36)[5] ?? 0),
    ),
    { kind: "storage_full" },
  );
  assert.ok(captured.length > 3);
  await phone.page.reload();
  assert.deepEqual([await state(), (await agent.status()).pending], ["active", captured.length]);

  await agent.sync();
  assert.deepEqual(ids(await site.delivered(device)), ids(captured));
  // The spare copies of delivered work now give way, and no number was skipped.
  assert.equal((await phone.captureFile(200_000)).seq, captured.length + 1);
  await assert.rejects(fill(), /storage is full/);
  await site.revoke(device);
  assert.equal((await agent.sync()).wiped, true);
  assert.deepEqual(await storageOf(page), []);
});

test("a connection that the browser closes is opened again", async (t) => {
  const context = await site.context(t);
  await context.addInitScript(() => {
    const { transaction } = IDBDatabase.prototype;
    IDBDatabase.prototype.transaction = function (...args) {
      window.connection = this;
      return transaction.apply(this, args);
    };
  });
  const { agent, page, device } = await site.phone(t, { context });
  for (const value of [1, 2]) {
    await page.evaluate(() => window.connection.close());
    await agent.capture("reading", value);
  }
  await page.evaluate(() => window.connection.close());
  await agent.sync();
  assert.deepEqual(
    (await site.delivered(device)).map(({ payload }) => payload),
    [1, 2],
  );
});

for (const [name, types, reloads] of [
  ["evicted while the app is closed", "indexeddb", true],
  ["cleared with its cookies under an open tab", "all", false],
]) {
  test(`storage that is ${name} is reported as a loss`, async (t) => {
    const { agent, page } = await site.phone(t);
    await agent.capture("reading", 0);
    await agent.sync();
    await agent.capture("reading", 1);
    await agent.capture("reading", 2);
    await clear(page, types);
    if (reloads) await page.reload();
    await assert.rejects(agent.capture("reading", 3), { code: "unenrolled" });
    const lost = async () => (await agent.status()).losses.map(({ code, count }) => [code, count]);
    assert.deepEqual(await lost(), [["storage_cleared", 2]]);
    await agent.enroll(await site.link());
    assert.deepEqual(await lost(), [["storage_cleared", 2]]);
    await agent.dismissLosses();
    assert.deepEqual(await lost(), []);
  });
}

test("keys that cannot be read for now delete nothing, and work sealed under lost keys reaches a reviewer", async (t) => {
  const { agent, device, captureFile, tamper, state } = await site.phone(t);
  const captured = [await agent.capture("reading", { bar: 4 }), await captureFile(150_000)];
  await assert.rejects(agent.abandonKeys(), { code: "keys_work" });
  await tamper("vaults", "put", null, (await tamper("vaults", "getAllKeys"))[0]);
  await assert.rejects(agent.sync(), { code: "keys_locked" });
  await assert.rejects(agent.enroll(await site.link()), { code: "keys_locked" });
  assert.deepEqual([await state(), (await agent.status()).pending], ["locked", 2]);

  await agent.abandonKeys();
  assert.equal((await agent.status()).reason.code, "keys_gone");
  assert.notEqual(await agent.enroll(await site.link()), device);
  await agent.sync();
  const held = await site.held(device);
  assert.deepEqual(
    [ids(held), await reasons(device), held[0].payload],
    [ids(captured), ["recovered", "recovered"], { bar: 4 }],
  );
  await site.admin.call("POST", `/quarantine/${captured[1].id}/release`, {});
  const [{ attachments }] = await site.delivered(device);
  assert.equal(
    createHash("sha256")
      .update(await site.download(attachments[0]))
      .digest("hex"),
    captured[1].sha256,
  );
});

test("damage costs only what it touched, and is reported", async (t) => {
  const { agent, device, captureFile, tamper } = await site.phone(t);
  const [photo] = [
    await captureFile(150_000),
    await agent.capture("reading", 2),
    await agent.capture("reading", 3),
  ];
  await tamper("segments", "delete", (await tamper("segments", "getAllKeys"))[1]);
  await tamper("records", "put", new Uint8Array(99), 2);
  const documents = await tamper("documents", "getAllKeys");
  for (const key of documents) await tamper("documents", "put", new Uint8Array(99), key);
  assert.deepEqual(await agent.read("forms"), []);

  await agent.sync();
  const later = await agent.capture("reading", 4);
  await agent.sync();
  assert.deepEqual(
    (await agent.captures()).map(({ state }) => state),
    ["delivered", "held", "unreadable", "held"],
  );
  assert.deepEqual(
    [(await site.held(device))[0].id, await reasons(device)],
    [photo.id, ["attachment_lost", "broken_chain"]],
  );
  assert.deepEqual([ids(await site.delivered(device)), (await agent.read("forms")).length], [[later.id], 2]);
  assert.deepEqual(
    (await agent.status()).losses.map(({ code }) => code),
    ["documents_damaged", "capture_damaged"],
  );
});

test("a browser profile that is restored from a copy is held as a fork, and then flows again", async (t) => {
  const [profile, copy] = [site.scope.folder(), site.scope.folder()];
  const { device, context } = await site.phone(t, { context: await site.contextOnDisk(t, profile) });
  await context.close();
  cpSync(profile, copy, { recursive: true });
  for (const [folder, values] of [
    [profile, ["first"]],
    [copy, ["forked", "later"]],
  ]) {
    const { agent, context } = await openTab(site, await site.contextOnDisk(t, folder));
    for (const value of values) {
      await agent.capture("reading", value);
      await agent.sync();
    }
    await context.close();
  }
  assert.deepEqual(
    (await site.delivered(device)).map(({ payload }) => payload),
    ["first", "later"],
  );
  assert.deepEqual(await reasons(device), ["forked_chain"]);
});

test("a frozen tab that holds the store's lock stops no capture, and cannot overwrite one when it wakes", async (t) => {
  const { agent, context, device } = await site.phone(t);
  const frozen = await openTab(site, context);
  // It stops after it has read the chain's head, as it seals its record.
  await frozen.page.evaluate(() => {
    const { encrypt } = SubtleCrypto.prototype;
    return new Promise((isFrozen) => {
      SubtleCrypto.prototype.encrypt = async function (...args) {
        SubtleCrypto.prototype.encrypt = encrypt;
        await new Promise((wake) => isFrozen(void (window.wake = wake)));
        return encrypt.apply(this, args);
      };
      window.late = window.agent.capture("reading", "late");
    });
  });
  assert.equal((await agent.capture("reading", "early")).seq, 1);
  assert.equal((await frozen.page.evaluate(() => window.wake() ?? window.late)).seq, 2);
  await agent.sync();
  assert.deepEqual(
    (await site.delivered(device)).map(({ payload }) => payload),
    ["early", "late"],
  );
});

test("a store from a later release is left alone", async (t) => {
  const { agent, page } = await site.phone(t);
  await agent.capture("reading", 1);
  await page.evaluate(
    () =>
      new Promise(
        (done) => (indexedDB.open("fieldpass", 2).onsuccess = ({ target }) => done(target.result.close())),
      ),
  );
  await assert.rejects(agent.capture("reading", 2), { code: "outdated" });
  assert.equal((await dumpOf(page)).records.length, 1);
});

test("a hub that is restored from a backup gets what it lost again", async (t) => {
  const { agent, device, captureFile, state } = await site.phone(t);
  const backup = join(site.scope.folder(), "hub");
  await site.process.stop();
  cpSync(site.data, backup, { recursive: true });
  await site.startHub();
  const captured = [await agent.capture("reading", 1), await captureFile(70_000)];
  await agent.sync();

  await site.process.stop();
  rmSync(site.data, { recursive: true });
  cpSync(backup, site.data, { recursive: true });
  await site.startHub();
  assert.deepEqual(await site.delivered(device), []);
  await agent.sync();
  assert.deepEqual([ids(await site.delivered(device)), await state()], [ids(captured), "active"]);
});

test("a hub that is set up afresh at the same address can enrol the browser, which keeps its unsent work", async (t) => {
  const { agent, device, signIn, state } = await site.phone(t);
  await agent.capture("reading", "for the old hub");
  await assert.rejects(agent.enroll((await site.link()).replace(/k=.{5}/, "k=AAAAA")), { kind: "refused" });
  await site.process.stop();
  rmSync(site.data, { recursive: true });
  await site.startHub();
  await site.signInAsIt();
  await assert.rejects(agent.sync(), { kind: "refused", code: "unknown_device" });
  assert.equal(await state(), "active");

  const again = await agent.enroll(await site.link());
  await signIn(await site.addOperator());
  await agent.capture("reading", "for the new hub");
  await agent.sync();
  assert.notEqual(again, device);
  assert.deepEqual(
    (await agent.captures()).map(({ state }) => state),
    ["delivered", "stranded"],
  );
});
