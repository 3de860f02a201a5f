// Following the revocation feed through outages, restores and bad links.

import assert from "node:assert/strict";
import { cpSync, rmSync } from "node:fs";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import * as oidc from "openid-client";
import { bearer, caughtUp, open, READ, refusal, scopeOf, startDemo, startStandIn } from "./support.js";

const FEED = "/api/v1/revocations";

test("a short outage changes nothing, a long one refuses all with 503, and both heal", async (t) => {
  const demo = await startDemo(scopeOf(t));
  const [patient, strict] = [await demo.verifier(), await demo.verifier({ maxSilenceSeconds: 3 })];
  const person = await demo.person();
  await demo.hub.stop();
  const refused = await eventually(() => refusal(strict.verifySession(person.token), "hub_unavailable"));
  assert.deepEqual([refused.status, refused.headers["Retry-After"]], [503, "5"]);
  await refusal(strict.verifyRequest(bearer("rubbish")), "hub_unavailable");
  await patient.verifySession(person.token);
  await refusal(patient.verifyRequest(bearer(`chub_api_${"x".repeat(43)}`), READ), "hub_unavailable");

  await demo.hub.start();
  await eventually(() => strict.verifySession(person.token));
  await demo.admin.disable(person);
  for (const verifier of [patient, strict]) {
    await eventually(() => refusal(verifier.verifySession(person.token), "authentication_required"));
  }
});

test("another app's service token lets nobody in", async (t) => {
  const scope = scopeOf(t);
  const [demo, errors] = [await startDemo(scope), []];
  const { serviceToken } = demo.options("field");
  const verifier = open(scope, { ...demo.options(), serviceToken, onError: (error) => errors.push(error) });
  await refusal(verifier.verifySession((await demo.person()).token), "hub_unavailable");
  await eventually(() => assert.match(String(errors[0]), /another app's/));
});

test("after a restore, what had ended stays ended and versions follow the hub", async (t) => {
  const scope = scopeOf(t);
  const demo = await startDemo(scope);
  const [verifier, client, backup] = [await demo.verifier(), await demo.client(), scope.folder()];
  const [promoted, signedOut, leaver] = [await demo.person(), await demo.person(), await demo.person()];
  const whileStopped = async (work) => {
    await demo.hub.stop();
    work(demo.hub.data);
    await demo.hub.start();
  };
  await whileStopped((data) => cpSync(data, backup, { recursive: true }));
  await demo.admin.grant(promoted, { app: "portal", role: "admin" });
  await oidc.tokenRevocation(client, signedOut.token);
  await eventually(() => refusal(verifier.verifySession(signedOut.token), "authentication_required"));
  await refusal(verifier.verifySession(promoted.token), "token_expired");

  await whileStopped((data) => {
    rmSync(data, { recursive: true });
    cpSync(backup, data, { recursive: true });
  });
  await eventually(() => verifier.verifySession(promoted.token));
  await refusal(verifier.verifySession(signedOut.token), "authentication_required");
  await demo.admin.disable(leaver);
  await eventually(() => refusal(verifier.verifySession(leaver.token), "authentication_required"));
});

test("a wrong service token accepts nobody, and is reported without being shown", async (t) => {
  const scope = scopeOf(t);
  const demo = await startDemo(scope);
  const errors = [];
  const verifier = open(scope, {
    ...demo.options(),
    serviceToken: "not-the-token",
    onError: (error) => errors.push(error),
  });
  await refusal(verifier.verifySession((await demo.person()).token), "hub_unavailable");
  await eventually(() => assert.match(errors[0].message, /service token/));
  assert.ok(errors.every((error) => !error.stack.includes("not-the-token")));
});

test("the default silence is five minutes, by the monotonic clock", async (t) => {
  const { hub, start } = await startStandIn(t);
  const token = await hub.token({ exp: 4e9 });
  let elapsed = 0;
  t.mock.method(performance, "now", () => elapsed);
  const verifier = await caughtUp(start());
  t.mock.method(Date, "now", () => 3.9e12);
  elapsed = 299_000;
  await verifier.verifySession(token);
  elapsed = 301_000;
  await refusal(verifier.verifySession(token), "hub_unavailable");
});

test("nothing is accepted until the last page has been read", async (t) => {
  const { hub, start } = await startStandIn(t);
  hub.publish(...Array.from({ length: 2500 }, (_, n) => ({ sid: `sid-${n}` })));
  const [last, good] = [await hub.token({ sid: "sid-2499" }), await hub.token()];
  const verifier = start();
  // These wait for the first reading, or on a slow machine give up.
  const early = await verifier.verifySession(last).catch((error) => error.code);
  assert.match(early, /authentication_required|hub_unavailable/);
  await (await caughtUp(verifier)).verifySession(good);
  await refusal(verifier.verifySession(last), "authentication_required");
});

test("a connection that goes dead is given up for a new one", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start({ maxSilenceSeconds: 3 }));
  await new Promise((stalled) => hub.overrides.set(FEED, (response) => stalled(response.write("{"))));
  hub.overrides.clear();
  hub.publish({ sid: "gone" });
  const token = await hub.token({ sid: "gone" });
  await eventually(() => refusal(verifier.verifySession(token), "authentication_required"));
});

test("an answer that is not the feed does not count as hearing from the hub", async (t) => {
  const answers = {
    "a page from a proxy": (response) => response.end("<html>"),
    "no key ids": (response) => response.end('{"items": [], "next_cursor": "0"}'),
    "an item with no sid": (response) => response.end('{"items": [{}], "next_cursor": "1", "key_ids": []}'),
    "a redirect": (response) => response.writeHead(307, { Location: "/elsewhere" }).end(),
    "an endless answer": (response) => response.write(Buffer.alloc(5 << 20)),
  };
  const checks = Object.values(answers).map(async (answer) => {
    const { hub, start } = await startStandIn(t);
    hub.overrides.set(FEED, answer);
    await refusal(start().verifySession(await hub.token()), "hub_unavailable");
    assert.deepEqual(hub.callsTo("/elsewhere"), []);
  });
  await Promise.all(checks);
});

test("a hub that says to retry later is left alone until then", async (t) => {
  const { hub, start } = await startStandIn(t);
  hub.overrides.set(FEED, (response) => response.writeHead(503, { "Retry-After": "30" }).end());
  const verifier = start();
  await eventually(() => assert.ok(hub.callsTo(FEED).length > 0));
  await refusal(verifier.verifySession(await hub.token()), "hub_unavailable");
  assert.equal(hub.callsTo(FEED).length, 1);
});

test("discovery that names another issuer, or an endpoint without TLS, gets no service token", async (t) => {
  for (const [change, fault] of [
    [{ issuer: "https://id.example.com" }, /issuer/],
    [{ jwks_uri: "ftp://127.0.0.1/keys" }, /secure/],
  ]) {
    const { hub, start } = await startStandIn(t);
    const { issuer } = hub;
    const found = { issuer, jwks_uri: `${issuer}/keys`, revocation_endpoint: `${issuer}/revoke`, ...change };
    hub.overrides.set("/.well-known/openid-configuration", (response) => response.end(JSON.stringify(found)));
    const error = await new Promise((onError) => start({ onError }));
    assert.match(error.message, fault);
    assert.deepEqual(hub.callsTo(FEED), []);
  }
});

test("a notice is forgotten once it has expired, and an unknown kind counts as ended", async (t) => {
  const { hub, start } = await startStandIn(t);
  hub.publish({ sid: "old", expires_at: "2001-01-01T00:00:00Z" }, { sid: "odd", kind: "suspended" });
  hub.publish({ sid: "both" }, { sid: "both", kind: "stale", min_ver: 1 });
  const verifier = await caughtUp(start());
  await verifier.verifySession(await hub.token({ sid: "old" }));
  for (const sid of ["odd", "both"])
    await refusal(verifier.verifySession(await hub.token({ sid })), "authentication_required");
});

test("a closed verifier accepts nothing", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  verifier.close();
  await refusal(verifier.verifySession(await hub.token()), "hub_unavailable");
});
