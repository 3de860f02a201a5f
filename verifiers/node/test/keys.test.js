// Signing keys that come and go.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually, signingKey } from "@fieldpass/test-kit";
import * as oidc from "openid-client";
import { bearer, caughtUp, refusal, scopeOf, startDemo, startStandIn } from "./support.js";

test("after `keys rotate` the old key opens nothing, and a refresh carries on", async (t) => {
  const demo = await startDemo(scopeOf(t));
  const verifier = await demo.verifier();
  const { token, tokens } = await demo.person();
  await verifier.verifySession(token);
  await demo.hub.command("keys", "rotate");
  await eventually(() => refusal(verifier.verifySession(token), "token_expired", /signing key/));
  await refusal((await demo.verifier()).verifySession(token), "token_expired", /signing key/);
  const refreshed = await oidc.refreshTokenGrant(await demo.client(), tokens.refresh_token);
  await verifier.verifySession(refreshed.access_token);
});

test("a withdrawn key stays out even if a cache still serves it", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  const successor = await signingKey();
  hub.keys.push(successor);
  hub.keyIds = [successor.jwk.kid];
  hub.publish();
  const leaked = await hub.token();
  await eventually(() => refusal(verifier.verifySession(leaked), "token_expired"));
  for (const each of [verifier, await caughtUp(start())]) {
    await each.verifySession(await hub.token({}, {}, successor));
    await refusal(each.verifySession(await hub.token({}, { kid: "causes-a-fetch" })), "token_expired");
    await refusal(each.verifySession(leaked), "token_expired");
  }
});

test("a key that the feed has not listed yet is fetched, but strangers cannot cause many fetches", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  const frozen = performance.now();
  t.mock.method(performance, "now", () => frozen);
  hub.keys.push(await signingKey());
  await verifier.verifySession(await hub.token({}, {}, hub.keys[1]));
  for (let n = 0; n < 50; n++) {
    await refusal(verifier.verifyRequest(bearer(await hub.token({}, { kid: `key-${n}` }))), "token_expired");
  }
  assert.equal(hub.callsTo("/keys").length, 2);
});

test("a new key that cannot be fetched signs nobody out", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  hub.overrides.set("/keys", (response) => response.writeHead(502).end());
  hub.keys.push(await signingKey());
  hub.publish();
  const token = await hub.token({}, {}, hub.keys[1]);
  await refusal(verifier.verifySession(token), "hub_unavailable");
  hub.overrides.clear();
  await eventually(() => verifier.verifySession(token));
});
