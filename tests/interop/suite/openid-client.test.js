// `openid-client` against each of the hub's endpoints. The library does its own checks of every answer.

import assert from "node:assert/strict";
import { before, test } from "node:test";
import {
  authorization,
  Browser,
  discover,
  eventually,
  REDIRECT,
  signIn,
  startCompany,
} from "@fieldpass/test-kit";
import {
  calculateJwkThumbprint,
  createRemoteJWKSet,
  decodeJwt,
  decodeProtectedHeader,
  jwtVerify,
} from "jose";
import * as oidc from "openid-client";
import { addClient, clientOf, newMember, scope } from "./support.js";

let company, app, client, other;
before(async () => {
  company = await startCompany(scope);
  app = await company.admin.addApp("wiki", { client_permissions: ["reports:read"] });
  client = await clientOf(company, app);
  other = await addClient(company, "planner");
});

const member = () => newMember(company, [client, other]);
const isActive = async (token, by = client) => (await oidc.tokenIntrospection(by, token)).active;

function verifyAccessToken(token, audience, algorithm) {
  const { issuer, jwks_uri } = client.serverMetadata();
  return jwtVerify(token, createRemoteJWKSet(new URL(jwks_uri)), {
    issuer,
    audience,
    typ: "at+jwt",
    algorithms: [algorithm],
  });
}

test("discovery names what is supported", () => {
  const found = client.serverMetadata();
  assert.ok(found.supportsPKCE());
  for (const flag of [
    "authorization_response_iss_parameter",
    "backchannel_logout",
    "backchannel_logout_session",
  ]) {
    assert.equal(found[`${flag}_supported`], true, flag);
  }
  for (const [list, values] of Object.entries({
    grant_types: ["authorization_code", "refresh_token", "client_credentials"],
    id_token_signing_alg_values: ["ES256", "RS256"],
    token_endpoint_auth_methods: ["none", "client_secret_basic", "client_secret_post"],
    dpop_signing_alg_values: ["ES256"],
  })) {
    for (const value of values) assert.ok(found[`${list}_supported`].includes(value), value);
  }
});

test("the code flow gives an ID token, an access token and userinfo that agree", async () => {
  const person = await member();
  const tokens = await person.signIn(client);
  const { sub, sid, email, email_verified, name } = tokens.claims();
  assert.deepEqual([sub, email, email_verified, name], [person.id, person.email, true, "Member of staff"]);
  const { payload } = await verifyAccessToken(tokens.access_token, "wiki", "ES256");
  assert.deepEqual([payload.sub, payload.sid], [sub, sid]);
  assert.equal((await oidc.fetchUserInfo(client, tokens.access_token, sub)).email, email);
  await assert.rejects(oidc.fetchUserInfo(client, tokens.id_token, sub), { status: 401 });
});

test("a client authenticates by basic, by post, or as a public client, and not with a wrong secret", async () => {
  const spa = await company.admin.addApp("spa", { confidential: false });
  const person = await newMember(company, [app, spa]);
  for (const each of [
    client,
    await clientOf(company, app, oidc.ClientSecretPost),
    await clientOf(company, spa, oidc.None),
  ]) {
    assert.equal((await person.signIn(each)).claims().sub, person.id);
  }
  for (const method of [oidc.ClientSecretBasic, oidc.ClientSecretPost, oidc.None]) {
    await assert.rejects(person.signIn(await clientOf(company, { ...app, secret: "wrong" }, method)), {
      status: 401,
    });
  }
});

test("an RS256 app gets RS256 tokens", async () => {
  const older = await addClient(company, "older", { signing_alg: "RS256" });
  const tokens = await (await newMember(company, [older])).signIn(older);
  assert.equal(decodeProtectedHeader(tokens.id_token).alg, "RS256");
  await verifyAccessToken(tokens.access_token, "older", "RS256");
});

test("a wrong verifier, another client's code and a reused code are invalid grants", async () => {
  const person = await member();
  const refused = (by, { arrival, checks }, change) =>
    assert.rejects(oidc.authorizationCodeGrant(by, arrival, { ...checks, ...change }), {
      error: "invalid_grant",
    });
  await refused(client, await person.authorize(client), { pkceCodeVerifier: oidc.randomPKCECodeVerifier() });
  await refused(other, await person.authorize(client));
  const used = await person.authorize(client);
  await oidc.authorizationCodeGrant(client, used.arrival, used.checks);
  await refused(client, used);
});

test("the nonce and `iss` let the client notice an answer that is not its own", async () => {
  const { arrival, checks } = await (await member()).authorize(client);
  assert.equal(arrival.searchParams.get("iss"), company.hub.issuer);
  const mixedUp = new URL(arrival);
  mixedUp.searchParams.set("iss", "https://id.example.com");
  await assert.rejects(oidc.authorizationCodeGrant(client, mixedUp, checks), ({ cause }) =>
    /"iss"/.test(cause.message),
  );
  const wrongNonce = { ...checks, expectedNonce: oidc.randomNonce() };
  await assert.rejects(oidc.authorizationCodeGrant(client, arrival, wrongNonce), ({ cause }) =>
    /"nonce"/.test(cause.message),
  );
});

test("an unregistered redirect gets an error page and no redirect", async () => {
  const { url } = await authorization(client, { redirect_uri: "http://127.0.0.1:1/elsewhere" });
  const response = await fetch(url, { redirect: "manual" });
  assert.deepEqual([response.status, response.headers.get("location")], [400, null]);
  assert.match(response.headers.get("content-type"), /html/);
});

test("prompt=none answers login_required until the browser is signed in, and never visits the provider", async () => {
  const person = await member();
  const visits = company.entra.visits.length;
  await assert.rejects(person.signIn(client, { prompt: "none" }), { error: "login_required" });
  const { id_token: id_token_hint } = await person.signIn(client);
  await person.signIn(client, { prompt: "none", id_token_hint });
  assert.equal((await signIn(other, { prompt: "none" }, person.browser)).claims().sub, person.id);
  assert.equal(company.entra.visits.length, visits + 1);
});

test("prompt=none does not answer for someone other than the hint", async () => {
  const [person, colleague] = [await member(), await member()];
  await person.signIn(client);
  const { id_token: id_token_hint } = await colleague.signIn(client);
  await assert.rejects(signIn(client, { prompt: "none", id_token_hint }, person.browser), {
    error: "login_required",
  });
});

test("prompt=login and an outrun max_age make the provider ask again", async () => {
  const person = await member();
  const { visits } = company.entra;
  let last = (await person.signIn(client)).claims().auth_time;
  const count = visits.length;
  assert.equal((await person.signIn(client, { max_age: "3600" })).claims().auth_time, last);
  assert.equal(visits.length, count);
  for (const parameters of [{ prompt: "login" }, { max_age: "0" }]) {
    // `auth_time` counts whole seconds.
    await eventually(() => assert.ok(Date.now() / 1000 >= last + 1));
    const { auth_time } = (await person.signIn(client, parameters)).claims();
    assert.ok(auth_time > last);
    for (const [name, value] of Object.entries(parameters)) assert.equal(visits.at(-1).get(name), value);
    last = auth_time;
  }
  assert.equal(visits.length, count + 2);
});

test("a refresh rotates the token and keeps the sign-in, and an old token ends it", async () => {
  const first = await (await member()).signIn(client);
  await assert.rejects(oidc.refreshTokenGrant(other, first.refresh_token), { error: "invalid_grant" });
  const second = await oidc.refreshTokenGrant(client, first.refresh_token);
  assert.notEqual(second.refresh_token, first.refresh_token);
  assert.equal(decodeJwt(second.access_token).sid, first.claims().sid);
  const third = await oidc.refreshTokenGrant(client, second.refresh_token);
  await assert.rejects(oidc.refreshTokenGrant(client, first.refresh_token), { error: "invalid_grant" });
  assert.equal(await isActive(third.access_token), false);
});

test("DPoP binds the tokens to the client's key", async () => {
  const spa = await clientOf(
    company,
    await company.admin.addApp("bound", { confidential: false }),
    oidc.None,
  );
  const person = await newMember(company, [spa]);
  const keys = await oidc.randomDPoPKeyPair();
  const [own, foreign] = [keys, await oidc.randomDPoPKeyPair()].map((pair) => ({
    DPoP: oidc.getDPoPHandle(spa, pair),
  }));
  const { token_type, access_token, refresh_token } = await person.signIn(spa, {}, own);
  assert.equal(token_type, "dpop");
  assert.equal(decodeJwt(access_token).cnf.jkt, await calculateJwkThumbprint(keys.publicKey));
  assert.equal((await oidc.fetchUserInfo(spa, access_token, person.id, own)).email, person.email);
  for (const options of [undefined, foreign]) {
    await assert.rejects(oidc.fetchUserInfo(spa, access_token, person.id, options), { status: 401 });
    await assert.rejects(oidc.refreshTokenGrant(spa, refresh_token, undefined, options), { status: 400 });
  }
  assert.equal((await oidc.refreshTokenGrant(spa, refresh_token, undefined, own)).token_type, "dpop");
});

test("introspection tells an app about its own tokens only", async () => {
  const person = await member();
  const { access_token, refresh_token, id_token } = await person.signIn(client);
  const { active, sub, client_id } = await oidc.tokenIntrospection(client, access_token);
  assert.deepEqual([active, sub, client_id], [true, person.id, "wiki"]);
  assert.equal(await isActive(refresh_token), true);
  for (const [by, token] of [
    [other, access_token],
    [client, id_token],
    [client, "rubbish"],
  ]) {
    assert.deepEqual(await oidc.tokenIntrospection(by, token), { active: false });
  }
  await assert.rejects(oidc.tokenIntrospection(await discover(company.hub.issuer, "wiki"), access_token), {
    status: 401,
  });
});

test("revoking either token ends that sign-in and no other", async () => {
  const person = await member();
  const elsewhere = await person.signIn(other);
  for (const kind of ["access_token", "refresh_token"]) {
    const tokens = await person.signIn(client);
    await oidc.tokenRevocation(client, tokens[kind]);
    assert.equal(await isActive(tokens.access_token), false);
    await assert.rejects(oidc.refreshTokenGrant(client, tokens.refresh_token), { error: "invalid_grant" });
    await assert.rejects(oidc.fetchUserInfo(client, tokens.access_token, person.id), { status: 401 });
  }
  await oidc.tokenRevocation(client, "rubbish");
  // RFC 7009 lets the hub refuse this or ignore it.
  await oidc
    .tokenRevocation(client, elsewhere.refresh_token)
    .catch((error) => assert.equal(error.status, 400));
  assert.equal(await isActive(elsewhere.access_token, other), true);
});

test("client credentials give a token for the app itself", async () => {
  const { access_token, refresh_token, id_token } = await oidc.clientCredentialsGrant(client);
  assert.deepEqual([refresh_token, id_token], [undefined, undefined]);
  const { payload } = await verifyAccessToken(access_token, "wiki", "ES256");
  assert.deepEqual([payload.sub, payload.permissions, payload.email], ["wiki", ["reports:read"], undefined]);
  assert.equal(await isActive(access_token), true);
});

test("someone with no grant gets no code", async () => {
  const { email } = await company.admin.addPerson([]);
  const { url } = await authorization(client, { login_hint: email });
  const page = await new Browser().open(url, ({ href }) => href.startsWith(REDIRECT));
  assert.deepEqual([page.status, page.url.origin], [403, company.hub.issuer]);
});
