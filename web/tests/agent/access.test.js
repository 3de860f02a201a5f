// Enrolment, sign-in, shared phones, and the end of someone's access.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { calculateJwkThumbprint, decodeJwt, EmbeddedJWK, jwtVerify } from "jose";
import { CHUNK, SYNC } from "../support/proxy.js";
import { dumpOf, shiftClock, storageOf } from "../support/site.js";
import { openTab, useAgentSite } from "../support/tabs.js";

const site = useAgentSite();
const keys = (documents) => documents.map(({ key }) => key);

test("a link enrols one browser, once, and looking stores nothing", async (t) => {
  const { agent, page } = await openTab(site, await site.context(t));
  const link = await site.link();
  await assert.rejects(agent.enroll(link.slice(0, -3)), { kind: "input", code: "invalid_link" });
  await assert.rejects(agent.capture("reading", 1), { code: "unenrolled" });
  await assert.rejects(agent.sync(), { code: "unenrolled" });
  await agent.lock();
  assert.deepEqual([(await agent.status()).state, await storageOf(page)], ["unenrolled", []]);

  await assert.rejects(agent.enroll(link.replace(/k=.{5}/, "k=AAAAA")), { kind: "refused" });
  const device = await agent.enroll(link);
  assert.equal(await agent.enroll(link), device);
  await assert.rejects(agent.enroll(await site.link()), { code: "already_enrolled" });
  const other = await openTab(site, await site.context(t));
  await assert.rejects(other.agent.enroll(link), { kind: "refused", code: "link_used" });
});

test("a redirect is taken once, by any tab, and only from the device's own hub", async (t) => {
  const first = await openTab(site, await site.context(t));
  await first.agent.enroll(await site.link());
  const { email } = await site.addOperator();
  const back = await site.passSignIn(await first.agent.beginLogin({ redirect: site.app, hint: email }));
  await first.page.close();

  const { agent } = await openTab(site, first.context);
  await assert.rejects(agent.finishLogin(back.replace(/iss=[^&]*/, "iss=x")), { code: "bad_redirect" });
  await assert.rejects(agent.finishLogin(back.replace("state=", "state=x")), { code: "not_awaited" });
  assert.equal((await agent.finishLogin(back)).email, email);
  await assert.rejects(agent.finishLogin(back), { code: "not_awaited" });
  assert.equal((await agent.status()).state, "active");
});

test("a token is bound to a key that no script can export, and nothing secret is stored in the open", async (t) => {
  const { agent, page, operator } = await site.phone(t);
  const { Authorization, DPoP } = await agent.headers("post", "https://api.example.com/orders?x=1#y", "n");
  const token = Authorization.replace("DPoP ", "");
  const { payload, protectedHeader } = await jwtVerify(DPoP, EmbeddedJWK, { typ: "dpop+jwt" });
  assert.deepEqual(
    [payload.htm, payload.htu, payload.nonce, payload.ath, await calculateJwkThumbprint(protectedHeader.jwk)],
    [
      "POST",
      "https://api.example.com/orders",
      "n",
      createHash("sha256").update(token).digest("base64url"),
      decodeJwt(token).cnf.jkt,
    ],
  );
  await assert.rejects(agent.headers("GET", "http://api.example.com/"), { code: "bad_url" });

  const exportable = await page.evaluate(async () => {
    const done = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
    const db = await done(indexedDB.open("fieldpass"));
    const rows = await Promise.all(
      ["signers", "vaults"].map((name) => done(db.transaction(name).objectStore(name).getAll())),
    );
    return rows
      .flat()
      .flatMap(Object.values)
      .filter((key) => key instanceof CryptoKey)
      .map((key) => key.extractable);
  });
  assert.deepEqual(exportable, [false, false, false, false]);

  await agent.capture("reading", "a private remark", { tag: "a private tag" });
  await agent.saveDraft("a private name", "a private thought");
  const dump = await dumpOf(page);
  assert.ok(dump.documents.length > 0);
  for (const secret of [
    "a private",
    token.slice(-20),
    operator.email,
    'Boiler house\\"',
    "work_orders",
    "N-101",
  ]) {
    assert.ok(!JSON.stringify(dump).includes(secret), secret);
  }
  assert.deepEqual(await storageOf(page), [
    `cookie fieldpass-unsent${site.proxy.port}`,
    "database fieldpass",
  ]);
});

test("an operator from another plant is told why they cannot sign in", async (t) => {
  const { agent, signIn, operator } = await site.phone(t);
  const url = await agent.beginLogin({ redirect: site.app, hint: "op1.south@example.com" });
  await assert.rejects(agent.finishLogin(await site.passSignIn(url)), {
    kind: "denied",
    code: "wrong_plant",
  });
  assert.equal((await agent.status()).operator.email, operator.email);
  assert.equal((await signIn(operator)).email, operator.email);
});

test("captures stay their author's, and drafts and documents are each operator's own", async (t) => {
  const { agent, signIn, device, operator: first } = await site.phone(t);
  await site.publish(site.field, "notes/own", "for the first", { operator: first.email });
  await agent.sync();
  await agent.capture("reading", 1, { tag: "mine" });
  await agent.saveDraft("reading", { half: true });

  const second = await site.addOperator();
  await signIn(second);
  await agent.capture("reading", 2);
  await agent.sync();
  assert.deepEqual(
    (await site.delivered(device)).map(({ operator }) => operator.email),
    [first.email, second.email],
  );
  assert.deepEqual(
    [await agent.read("notes"), await agent.drafts(), await agent.draft("reading")],
    [[], [], undefined],
  );
  assert.equal((await agent.captures())[1].tag, undefined);

  await agent.logout();
  await assert.rejects(agent.capture("reading", 3), { code: "signed_out" });
  await agent.switchOperator(first.email.toUpperCase());
  assert.deepEqual(
    [keys(await agent.read("notes")), (await agent.draft("reading")).value],
    [["own"], { half: true }],
  );
  assert.equal((await agent.captures())[1].tag, "mine");
});

test("a PIN locks when idle or when the clock goes back, and too many wrong ones keep the work", async (t) => {
  const app = await site.addApp({ device: { pin: "required", pin_tries: 3 } });
  const { agent, page, context, state, signIn, device, operator } = await site.phone(t, { app });
  await assert.rejects(agent.capture("reading", 1), { code: "choose_pin" });
  await assert.rejects(agent.setPin("123"), { code: "bad_pin" });
  await agent.setPin("2468");
  await agent.capture("reading", 1);
  await agent.saveDraft("reading", "half");

  await shiftClock(context, 200_000);
  await agent.noteActivity();
  await shiftClock(context, 400_000);
  assert.equal(await state(), "active");
  await shiftClock(context, 600_000);
  await agent.noteActivity();
  await assert.rejects(agent.draft("reading"), { code: "enter_pin" });
  await assert.rejects(agent.setPin("1111"), { code: "enter_pin" });
  await assert.rejects(agent.switchOperator(operator.email), { code: "enter_pin" });
  await assert.rejects(agent.unlock("0000"), { kind: "wrong_pin", triesLeft: 2 });
  await agent.unlock("2468");
  assert.equal(await state(), "active");
  await shiftClock(context, 0);
  assert.equal(await state(), "locked");

  for (const triesLeft of [2, 1, 0]) {
    await page.reload();
    await assert.rejects(agent.unlock("0000"), { triesLeft });
  }
  assert.equal((await agent.status()).reason.code, "too_many_pins");
  await agent.sync();
  assert.equal((await site.delivered(device, app)).length, 1);
  await signIn(operator);
  await agent.setPin("1357");
  assert.equal((await agent.draft("reading")).value, "half");
});

test("documents follow the backend, and a watcher hears of them and of a new role by itself", async (t) => {
  const app = await site.addApp();
  const items = Array.from({ length: 300 }, (_, n) => ({
    key: `k${1000 + n}`,
    body: { text: "x".repeat(500) },
  }));
  await site.backend(app, "POST", "collections/assets", { items });
  const { agent, operator } = await site.phone(t, { app });
  assert.deepEqual(await agent.read("assets"), items);

  await agent.watch();
  await site.backend(app, "DELETE", "collections/assets/k1000");
  await site.publish(app, "assets/k1001", null);
  await site.publish(app, "plans/week", 1, { role: "lead" });
  await eventually(async () =>
    assert.deepEqual(await agent.readOne("assets", "k1001"), { key: "k1001", body: null }),
  );
  assert.deepEqual([await agent.readOne("assets", "k1000"), await agent.read("plans")], [undefined, []]);
  await site.admin.grant(operator, { app: app.id, role: "lead", plant: "north", action: "replace" });
  await eventually(async () => assert.deepEqual((await agent.status()).operator.roles, ["lead"]));
  await eventually(async () => assert.deepEqual(keys(await agent.read("plans")), ["week"]));
});

test("a disabled operator loses their reads and drafts, and their unsent work is held until released", async (t) => {
  const { agent, page, device, operator } = await site.phone(t);
  const { id } = await agent.capture("reading", 1);
  await agent.saveDraft("reading", "half");
  await site.admin.disable(operator);
  assert.equal((await agent.sync()).held, 1);
  await assert.rejects(agent.read("forms"), { kind: "not_allowed" });
  const { documents, drafts } = await dumpOf(page);
  assert.deepEqual([documents, drafts, await site.delivered(device)], [[], [], []]);
  const [{ state, reason }] = await agent.captures();
  assert.deepEqual([state, reason], ["held", "author_disabled"]);

  await site.admin.call("POST", `/quarantine/${id}/release`, {});
  await agent.sync();
  assert.equal((await agent.captures())[0].state, "delivered");
});

test("a revoked device stops at once, keeps its work until the hub has it, and then leaves nothing", async (t) => {
  const { agent, page, context, device, captureFile, state } = await site.phone(t);
  const captured = [await agent.capture("reading", 1), await captureFile(100_000)];
  await agent.saveDraft("reading", "half");
  await site.revoke(device);
  const mend = site.proxy.on(CHUNK, () => undefined);
  await assert.rejects(agent.sync(), { kind: "unreachable" });
  await page.reload();
  await assert.rejects(agent.capture("reading", 2), { code: "device_revoked" });
  await assert.rejects(agent.enroll(await site.link()), { code: "device_revoked" });
  const { documents, drafts, sealed, segments } = await dumpOf(page);
  assert.deepEqual(
    [documents, drafts, sealed.filter((row) => row.startsWith('["secrets"')), segments.length],
    [[], [], [], 2],
  );

  // The reply to the last step is lost too, and the wipe resumes after a reload.
  mend();
  const mendAgain = site.proxy.on(SYNC, async ({ forward }) => {
    const reply = await forward();
    return (await site.standing(device)) === "wiped" ? undefined : reply;
  });
  await assert.rejects(agent.sync(), { kind: "unreachable" });
  const erased = await dumpOf(page);
  assert.deepEqual(
    Object.keys(erased).filter((store) => erased[store].length > 0),
    ["ledger", "signers"],
  );
  mendAgain();
  await page.reload();
  const other = await openTab(site, context);
  await other.state();
  assert.equal((await agent.sync()).wiped, true);

  await eventually(async () => assert.equal((await other.agent.status()).reason.code, "device_wiped"));
  assert.deepEqual(
    [await state(), (await other.agent.status()).losses, await storageOf(page)],
    ["unenrolled", [], []],
  );
  assert.deepEqual(
    (await site.held(device)).map(({ id, reason }) => [id, reason]),
    captured.map(({ id }) => [id, "device_revoked"]),
  );
  assert.notEqual(await agent.enroll(await site.link()), device);
});
