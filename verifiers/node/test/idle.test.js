// The idle timeout. The tests move the verifier's wall clock; the hub's stays put.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { eventually, Phone } from "@fieldpass/test-kit";
import * as oidc from "openid-client";
import { refusal, REPORTS, scopeUntil, startDemo } from "./support.js";

const scope = scopeUntil(after);
let demo;
before(async () => {
  demo = await startDemo(scope);
  await demo.addApp("slow", { access_seconds: 7200 });
});

/** Gives a function that moves the clock on by some seconds. */
function movableClock(t) {
  let now = Date.now();
  t.mock.method(Date, "now", () => now);
  return (seconds) => (now += seconds * 1000);
}

test("it is off unless it is asked for", async (t) => {
  const [verifier, { token }] = [await demo.verifier({ appId: "slow" }), await demo.person({ app: "slow" })];
  const pass = movableClock(t);
  await verifier.verifySession(token);
  pass(3600);
  await verifier.verifySession(token);
});

test("use keeps a sign-in alive, and 15 idle minutes end it here and at the hub", async (t) => {
  const verifier = await demo.verifier({ appId: "slow", idleTimeout: true });
  const [client, { token, tokens }] = [await demo.client("slow"), await demo.person({ app: "slow" })];
  const pass = movableClock(t);
  for (const seconds of [0, 899, 899]) {
    pass(seconds);
    await verifier.verifySession(token);
  }
  pass(901);
  await refusal(verifier.verifySession(token), "authentication_required", /idle/);
  await eventually(async () => assert.equal((await oidc.tokenIntrospection(client, token)).active, false));
  await assert.rejects(oidc.refreshTokenGrant(client, tokens.refresh_token), { error: "invalid_grant" });
});

test("a sign-in that idled out stays refused when the hub cannot be told", async (t) => {
  const verifier = await demo.verifier({ idleTimeout: 60 });
  const { token } = await demo.person();
  await verifier.verifySession(token);
  await demo.hub.stop();
  t.after(() => demo.hub.start());
  const pass = movableClock(t);
  for (const seconds of [61, 0, -61]) {
    pass(seconds);
    await refusal(verifier.verifySession(token), "authentication_required", /idle/);
  }
});

test("activity in one process counts in another that shares its store", async (t) => {
  const values = new Map();
  const store = {
    get: async (key) => values.get(key) ?? null,
    set: async (key, value) => values.set(key, value),
    add: async (key, value) => !values.has(key) && Boolean(values.set(key, value)),
  };
  const [one, other] = [
    await demo.verifier({ idleTimeout: 60, store }),
    await demo.verifier({ idleTimeout: 60, store }),
  ];
  const { token } = await demo.person();
  const pass = movableClock(t);
  for (const verifier of [one, other, one]) {
    await verifier.verifySession(token);
    pass(40);
  }
  pass(21);
  await refusal(other.verifySession(token), "authentication_required", /idle/);
});

test("a phone is never idle", async (t) => {
  const verifier = await demo.verifier({ appId: "field", idleTimeout: 10 });
  const phone = await Phone.enrol(scope, demo.admin, "field", "north");
  await phone.signIn("op1.north@example.com");
  const pass = movableClock(t);
  for (const seconds of [0, 60]) {
    pass(seconds);
    const { Authorization: authorization, DPoP: dpop } = await phone.json("headers", "GET", REPORTS);
    assert.equal(
      (await verifier.verifyRequest({ method: "GET", url: REPORTS, authorization, dpop })).device,
      phone.deviceId,
    );
  }
});
