// Rotating the service token. A real hub leaves a token 48 hours once its successor has been fetched, which
// makes it due. Only a stand-in can make months pass.

import assert from "node:assert/strict";
import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { bearer, caughtUp, READ, scopeOf, startDemo, startStandIn } from "./support.js";

const DAY = 86_400;
const fileIn = (scope) => join(scope.folder(), "service-token");
const holds = (file, token) => eventually(() => assert.ok(readFileSync(file, "utf8").includes(`"${token}"`)));

async function fetchNext({ issuer, serviceToken }) {
  const headers = { Authorization: `Bearer ${serviceToken}` };
  const reply = await fetch(`${issuer}/api/v1/apps/portal/service-token/rotate`, { method: "POST", headers });
  return (await reply.json()).token;
}

test("workers whose first reply was lost all get the real hub's successor, in a private file", async (t) => {
  const scope = scopeOf(t);
  const [demo, file] = [await startDemo(scope), fileIn(scope)];
  const next = await fetchNext(demo.options());
  const workers = await Promise.all([1, 2, 3].map(() => demo.verifier({ serviceTokenStore: file })));
  await holds(file, next);
  assert.equal(statSync(file).mode & 0o777, 0o600);
  await eventually(() => assert.deepEqual(readdirSync(dirname(file)), ["service-token"]));
  const { token } = await demo.admin.addApiToken("portal", ["reports:read"]);
  for (const worker of workers) await worker.verifyRequest(bearer(token), READ);
});

test("a hub that is restored to before a rotation does not lock the app out", async (t) => {
  const scope = scopeOf(t);
  const [demo, file, backup] = [await startDemo(scope), fileIn(scope), scope.folder()];
  await demo.hub.stop();
  cpSync(demo.hub.data, backup, { recursive: true });
  await demo.hub.start();
  const [next, before] = [await fetchNext(demo.options()), await demo.verifier({ serviceTokenStore: file })];
  await holds(file, next);
  before.close();
  await demo.hub.stop();
  rmSync(demo.hub.data, { recursive: true });
  cpSync(backup, demo.hub.data, { recursive: true });
  await demo.hub.start();
  const restarted = await demo.verifier({ serviceTokenStore: file });
  await restarted.verifySession((await demo.person()).token);
});

test("a new token in the app's settings takes over from a revoked one in the file", async (t) => {
  const scope = scopeOf(t);
  const [demo, file] = [await startDemo(scope), fileIn(scope)];
  const issue = () => demo.admin.call("POST", "/apps/portal/service-tokens");
  const leaked = await issue();
  const next = await fetchNext({ ...demo.options(), serviceToken: leaked.token });
  await demo.verifier({ serviceToken: leaked.token, serviceTokenStore: file });
  await holds(file, next);
  await demo.admin.call("POST", `/apps/portal/service-tokens/${leaked.id}/revoke`, { reason: "leaked" });
  const redeployed = await demo.verifier({ serviceToken: (await issue()).token, serviceTokenStore: file });
  await redeployed.verifySession((await demo.person()).token);
});

/** A stand-in with the hub's rules for service tokens, and a calendar. */
async function startAgeing(t) {
  const { hub, start } = await startStandIn(t);
  const ends = new Map([["chub_svc_0", 90 * DAY]]);
  const [errors, used] = [[], []];
  let [now, toLose] = [0, 0];
  hub.screen = (request, response) => {
    const token = request.headers.authorization?.slice("Bearer ".length);
    if (token === undefined) return true;
    if (!(ends.get(token) > now)) return void response.writeHead(401).end();
    used.push(token);
    response.setHeader("X-Token-Expires-In", ends.get(token) - now);
    if (!request.url.endsWith("/rotate")) return true;
    const next = `chub_svc_${Number(token.at(-1)) + 1}`;
    if (!ends.has(next)) ends.set(token, now + 2 * DAY).set(next, now + 90 * DAY);
    if (toLose-- > 0) response.writeHead(504).end();
    else response.end(JSON.stringify({ token: next, expires_at: new Date(ends.get(next) * 1000) }));
    return false;
  };
  const onError = (error) => errors.push(error.message);
  return {
    errors,
    issued: () => ends.size,
    loseReplies: (count) => (toLose = count),
    pass: (days) => (now += days * DAY),
    start: (serviceTokenStore) =>
      caughtUp(start({ serviceToken: "chub_svc_0", serviceTokenStore, maxSilenceSeconds: 3, onError })),
    /** Waits for that many more calls in a row with the token. */
    async sees(token, count = 2) {
      used.length = 0;
      await eventually(() => assert.deepEqual(used.slice(-count), Array(count).fill(token)));
    },
    warns: (pattern) => eventually(() => assert.match(errors.join("\n"), pattern)),
  };
}

function flakyStore() {
  const store = {
    isBroken: () => false,
    load: async () => store.text,
    async save(text) {
      if (store.isBroken(text)) throw new Error(`cannot write ${text}`);
      store.text = text;
    },
  };
  return store;
}

test("it rotates with under 30 days left, again and again, and a restart goes on from the file", async (t) => {
  const [hub, file] = [await startAgeing(t), fileIn(scopeOf(t))];
  hub.pass(59);
  const first = await hub.start(file);
  await hub.sees("chub_svc_0");
  assert.equal(hub.issued(), 1);
  for (const [days, token] of [
    [2, "chub_svc_1"],
    [61, "chub_svc_2"],
  ]) {
    hub.pass(days);
    await holds(file, token);
    await hub.sees(token);
  }
  first.close();
  hub.pass(3);
  await hub.start(file);
  assert.deepEqual(hub.errors, []);
});

test("a worker that slept through the overlap takes the token that another saved", async (t) => {
  const [hub, store] = [await startAgeing(t), flakyStore()];
  hub.pass(61);
  const other = await hub.start(store);
  await hub.sees("chub_svc_1");
  other.close();
  hub.pass(3);
  let loads = 0;
  await hub.start({ ...store, load: async () => (loads++ === 0 ? undefined : store.text) });
  await hub.sees("chub_svc_1");
});

test("a lost reply is asked for again", async (t) => {
  const [hub, file] = [await startAgeing(t), fileIn(scopeOf(t))];
  hub.pass(61);
  hub.loseReplies(1);
  await hub.start(file);
  await holds(file, "chub_svc_1");
  await hub.warns(/504/);
});

test("with nowhere to keep the next token it only warns, once", async (t) => {
  const hub = await startAgeing(t);
  hub.pass(89);
  await hub.start();
  await hub.sees("chub_svc_0");
  assert.equal(hub.errors.length, 1);
  assert.match(hub.errors[0], /ends within 1 days.*serviceTokenStore/);
  assert.equal(hub.issued(), 1);
});

test("a store that does not work starts no rotation, until the token's last two days", async (t) => {
  const [hub, foreign] = [await startAgeing(t), fileIn(scopeOf(t))];
  writeFileSync(foreign, "PORT=3000\n");
  hub.pass(61);
  await hub.start(join(dirname(foreign), "absent", "service-token"));
  await hub.start(foreign);
  await hub.start({ load: async () => null, save: async () => {} });
  for (const why of [/ENOENT/, /no verifier wrote/, /did not keep/]) await hub.warns(why);
  await hub.sees("chub_svc_0", 6);
  assert.equal(hub.issued(), 1);
  hub.pass(28);
  await hub.sees("chub_svc_1", 6);
  assert.equal(readFileSync(foreign, "utf8"), "PORT=3000\n");
});

test("a save that fails after the rotation is tried again, and a restart meanwhile loses nothing", async (t) => {
  const [hub, store] = [await startAgeing(t), flakyStore()];
  store.isBroken = (text) => text.includes("chub_svc_1");
  hub.pass(61);
  const first = await hub.start(store);
  await hub.warns(/cannot write/);
  first.close();
  await hub.start(store);
  await hub.sees("chub_svc_1");
  hub.pass(3);
  store.isBroken = () => false;
  await eventually(() => assert.match(store.text, /chub_svc_1/));
  await hub.start(store);
  assert.doesNotMatch(hub.errors.join(), /chub_svc_\d/);
});
