// Which tokens from a real hub pass, and what they open.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { eventually, OWNER, signIn } from "@fieldpass/test-kit";
import { decodeProtectedHeader } from "jose";
import * as oidc from "openid-client";
import { bearer, READ, refusal, REPORTS, scopeUntil, startDemo } from "./support.js";

const scope = scopeUntil(after);
let demo, verifier;
before(async () => {
  demo = await startDemo(scope);
  verifier = await demo.verifier();
});

test("a person's token gives who they are and what they hold", async () => {
  const { id, email, token } = await demo.person({ plant: "north" });
  const { claims, permissions, ...caller } = await verifier.verifyRequest(bearer(token));
  assert.deepEqual(caller, {
    kind: "person",
    id,
    org: claims.org,
    email,
    amr: ["pwd", "mfa"],
    roles: ["member"],
    plants: ["north"],
    projects: [],
    countries: [],
    modules: [],
    emergency: false,
    replyHeaders: {},
    tier: claims.dataClassCap,
  });
  assert.deepEqual(permissions.toSorted(), ["plants:read", "reports:read"]);
  assert.equal((await verifier.verifySession(token, READ)).id, id);
  assert.equal((await verifier.verifyRequest({ ...bearer(""), authorization: `bearer  ${token}` })).id, id);
});

test("an app that asked for RS256 has its tokens accepted", async () => {
  await demo.addApp("older", { signing_alg: "RS256" });
  const { id, token } = await demo.person({ app: "older" });
  assert.equal(decodeProtectedHeader(token).alg, "RS256");
  assert.equal((await (await demo.verifier({ appId: "older" })).verifyRequest(bearer(token))).id, id);
});

test("a request with no token is challenged without an error", async () => {
  for (const authorization of [undefined, null, "", "Bearer", "Basic YTpi"]) {
    const refused = await refusal(
      verifier.verifyRequest({ method: "GET", url: REPORTS, authorization }),
      "authentication_required",
    );
    assert.equal(refused.headers["WWW-Authenticate"], 'Bearer, DPoP algs="ES256"');
  }
});

test("another app's token, an ID token, a refresh token, an edited token and rubbish are invalid", async () => {
  const { token, tokens } = await demo.person();
  const [header, payload, signature] = token.split(".");
  const edited = { ...JSON.parse(Buffer.from(payload, "base64url")), roles: ["admin"] };
  for (const bad of [
    (await demo.person({ app: "vault" })).token,
    tokens.id_token,
    tokens.refresh_token,
    [header, Buffer.from(JSON.stringify(edited)).toString("base64url"), signature].join("."),
    `${header}.${payload}.`,
    "a.b.c",
    "\u{1F511}",
  ]) {
    const refused = await refusal(verifier.verifyRequest(bearer(bad)), "authentication_required");
    assert.match(refused.headers["WWW-Authenticate"], /^Bearer error="invalid_token"/);
    assert.ok(!`${JSON.stringify(refused)} ${refused.stack}`.includes(bad));
  }
});

test("a refusal names exactly what was missing", async () => {
  const { token } = await demo.person({ plant: "north", provider: "google" });
  const met = {
    roles: ["admin", "member"],
    permissions: ["reports:read", "plants:read"],
    plant: "north",
    tier: "internal",
  };
  await verifier.verifyRequest(bearer(token), met);
  for (const [unmet, missing = unmet] of [
    [{ roles: ["admin", "auditor"] }],
    [{ permissions: ["reports:read", "reports:write"] }, { permissions: ["reports:write"] }],
    [{ plant: "south" }],
    [{ plant: undefined }, { plant: "" }],
    [{ tier: "confidential" }],
    [{ plant: "south", tier: "secret" }],
  ]) {
    const refused = await refusal(
      verifier.verifyRequest(bearer(token), { ...met, ...unmet }),
      "insufficient_permissions",
    );
    assert.deepEqual(refused.missing, missing);
    await refusal(verifier.verifySession(token, unmet), "insufficient_permissions");
  }
});

test("a role at one plant does not count at another", async () => {
  const person = await demo.admin.addPerson([
    { app: "portal", role: "admin", plant: "north" },
    { app: "portal", role: "member", plant: "south" },
  ]);
  const tokens = await signIn(await demo.client(), { provider: "entra", login_hint: person.email });
  const needs = { roles: ["admin"], permissions: ["reports:read", "users:write"] };
  await verifier.verifySession(tokens.access_token, { ...needs, plant: "north" });
  const elsewhere = verifier.verifySession(tokens.access_token, { ...needs, plant: "south" });
  const { missing } = (await refusal(elsewhere, "insufficient_permissions")).toJSON();
  assert.deepEqual(missing, { roles: ["admin"], permissions: ["users:write"] });
});

test("a person whose grants name no plant passes no plant check", async () => {
  const { token } = await demo.person();
  await refusal(verifier.verifyRequest(bearer(token), { plant: "north" }), "insufficient_permissions");
});

test("client credentials pass only where a permission is named", async () => {
  await demo.addApp("batch", { client_permissions: ["reports:read"] });
  const batch = await demo.verifier({ appId: "batch" });
  const { access_token: token } = await oidc.clientCredentialsGrant(await demo.client("batch"));
  const { kind, id } = await batch.verifyRequest(bearer(token), READ);
  assert.deepEqual({ kind, id }, { kind: "client", id: "batch" });
  for (const requirements of [
    {},
    { permissions: [] },
    { tier: "public" },
    { permissions: ["reports:write"] },
  ]) {
    await refusal(batch.verifyRequest(bearer(token), requirements), "insufficient_permissions");
  }
  await refusal(batch.verifySession(token, READ), "authentication_required");
});

test("an API token passes only where its abilities are named, and not once it is revoked", async () => {
  const { id, token } = await demo.admin.addApiToken("portal", ["reports:read"]);
  const caller = await verifier.verifyRequest(bearer(token), READ);
  assert.deepEqual([caller.kind, caller.id, caller.permissions], ["api_token", id, ["reports:read"]]);
  await refusal(verifier.verifyRequest(bearer(token)), "insufficient_permissions", /person/);
  await refusal(
    verifier.verifyRequest(bearer(token), { permissions: ["reports:write"] }),
    "insufficient_permissions",
  );
  await refusal(verifier.verifySession(token, READ), "authentication_required");
  await refusal(
    verifier.verifyRequest({ ...bearer(""), authorization: `DPoP ${token}` }, READ),
    "authentication_required",
  );

  await demo.admin.call("POST", `/api-tokens/${id}/revoke`, { reason: "no longer needed" });
  await refusal(verifier.verifyRequest(bearer(token), READ), "authentication_required");
});

test("an API token for another app, or one that was made up, is invalid", async () => {
  const { token } = await demo.admin.addApiToken("vault", ["records:read"]);
  for (const bad of [
    token,
    "chub_api_made-up",
    `chub_api_${"x".repeat(43)}`,
    `chub_api_${"x".repeat(15_000)}`,
  ]) {
    await refusal(
      verifier.verifyRequest(bearer(bad), { permissions: ["records:read"] }),
      "authentication_required",
    );
  }
});

test("disabling a person ends their unexpired token, here and in a verifier that starts later", async () => {
  const [leaver, colleague] = [await demo.person(), await demo.person()];
  await verifier.verifyRequest(bearer(leaver.token));
  await demo.admin.disable(leaver);
  await eventually(() =>
    refusal(verifier.verifyRequest(bearer(leaver.token)), "authentication_required", /ended/),
  );
  await refusal((await demo.verifier()).verifySession(leaver.token), "authentication_required", /ended/);
  await verifier.verifyRequest(bearer(colleague.token));
});

test("a role change asks for a refresh, and the new token has the new role", async () => {
  const person = await demo.person();
  await demo.admin.grant(person, { app: "portal", role: "admin", action: "replace" });
  await eventually(() => refusal(verifier.verifyRequest(bearer(person.token)), "token_expired"));
  const { access_token: token } = await oidc.refreshTokenGrant(
    await demo.client(),
    person.tokens.refresh_token,
  );
  assert.deepEqual((await verifier.verifyRequest(bearer(token))).roles, ["admin"]);
});

test("revoking one sign-in leaves the person's other one", async () => {
  const client = await demo.client();
  const hint = { provider: "entra", login_hint: OWNER };
  const [first, second] = [await signIn(client, hint), await signIn(client, hint)];
  await oidc.tokenRevocation(client, first.refresh_token);
  await eventually(() => refusal(verifier.verifySession(first.access_token), "authentication_required"));
  await verifier.verifySession(second.access_token);
});
