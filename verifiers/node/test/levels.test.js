// Routes that ask for a second factor (RFC 9470), and what a token says of its sign-in.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { signIn } from "@fieldpass/test-kit";
import { decodeJwt } from "jose";
import * as oidc from "openid-client";
import { bearer, caughtUp, READ, refusal, scopeUntil, startDemo, startStandIn } from "./support.js";

const scope = scopeUntil(after);
let demo, verifier;
before(async () => {
  demo = await startDemo(scope);
  verifier = await demo.verifier();
});

async function levelsOf(token, by = verifier) {
  const reached = [];
  for (const level of ["mfa", "step_up"]) {
    const verdict = by.verifyRequest(bearer(token), { ...READ, level });
    if (await verdict.catch(() => false)) reached.push(level);
    else assert.deepEqual((await refusal(verdict, "step_up_required")).missing, { level });
  }
  return reached;
}

test("a sign-in that asks for what the challenge names then passes", async () => {
  const { email, token } = await demo.person();
  const needs = { level: "step_up" };
  const refused = await refusal(verifier.verifySession(token, needs), "step_up_required");
  assert.equal(refused.status, 401);
  assert.equal(
    refused.headers["WWW-Authenticate"],
    'Bearer error="insufficient_user_authentication", ' +
      'error_description="This needs a sign-in with a recent second factor.", ' +
      'acr_values="step_up", DPoP algs="ES256"',
  );

  const asking = { provider: "entra", login_hint: email, acr_values: refused.missing.level };
  const { access_token: stepped } = await signIn(await demo.client(), asking);
  const { org, amr, acr, authTime, claims } = await verifier.verifySession(stepped, needs);
  assert.deepEqual([org, amr, acr], [decodeJwt(token).org, ["pwd", "mfa"], "step_up"]);
  assert.ok(org && authTime <= claims.iat && claims.exp <= authTime + 900);
  assert.deepEqual(await levelsOf(stepped), ["mfa", "step_up"]);
});

test("a second factor at the provider counts as mfa, and a sign-in without one as nothing", async () => {
  assert.deepEqual(await levelsOf((await demo.person()).token), ["mfa"]);
  assert.deepEqual(await levelsOf((await demo.person({ provider: "google" })).token), []);
});

test("someone who lacks the access is not sent for a second factor", async () => {
  const verdict = verifier.verifySession((await demo.person()).token, { roles: ["admin"], level: "step_up" });
  assert.deepEqual((await refusal(verdict, "insufficient_permissions")).missing, { roles: ["admin"] });
});

test("API tokens and clients have an organisation and no level", async () => {
  const { org } = decodeJwt((await demo.person()).token);
  await demo.addApp("batch", { client_permissions: ["reports:read"] });
  const client = await oidc.clientCredentialsGrant(await demo.client("batch"));
  for (const [token, by] of [
    [(await demo.admin.addApiToken("portal", ["reports:read"])).token, verifier],
    [client.access_token, await demo.verifier({ appId: "batch" })],
  ]) {
    assert.equal((await by.verifyRequest(bearer(token), READ)).org, org);
    assert.deepEqual(await levelsOf(token, by), []);
  }
});

test("each claim counts for no more than it says", async (t) => {
  const { hub, start } = await startStandIn(t);
  const own = await caughtUp(start());
  for (const [claims, levels] of [
    [{ acr: "step_up" }, ["mfa", "step_up"]],
    [{ acr: "mfa", auth_time: Math.floor(Date.now() / 1000) }, ["mfa"]],
    [{ amr: ["pwd", "otp", "step_up"] }, []],
    [{ acr: "gold" }, []],
    [{ sub: "portal", email: undefined, acr: "step_up", amr: ["mfa"] }, []],
  ]) {
    assert.deepEqual(await levelsOf(await hub.token(claims), own), levels, JSON.stringify(claims));
  }
});
