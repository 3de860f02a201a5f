// RP-initiated and back-channel logout, with `openid-client` and `jose` on the app's side.

import assert from "node:assert/strict";
import { text } from "node:stream/consumers";
import { before, test } from "node:test";
import { eventually, signIn, startCompany } from "@fieldpass/test-kit";
import { createRemoteJWKSet, jwtVerify } from "jose";
import * as oidc from "openid-client";
import { addClient, newMember, scope } from "./support.js";

const GOODBYE = "http://127.0.0.1:1/goodbye";
const atGoodbye = ({ href }) => href.startsWith(GOODBYE);

let company, client;
before(async () => {
  company = await startCompany(scope);
  client = await addClient(company, "wiki", { logout_redirects: [GOODBYE] });
});

const isActive = async (by, tokens) => (await oidc.tokenIntrospection(by, tokens.access_token)).active;

/** An app that keeps the logout tokens that it is sent. */
async function listeningApp(id, rules = {}) {
  const app = { received: [], status: 200, port: await scope.freePort() };
  app.start = () =>
    scope.listen(async (request, response) => {
      const { status } = app;
      const token = new URLSearchParams(await text(request)).get("logout_token");
      response.writeHead(status).end();
      app.received.push({ token, status });
    }, app.port);
  app.client = await addClient(company, id, {
    backchannel_logout_uri: `http://127.0.0.1:${app.port}/`,
    ...rules,
  });
  return app;
}

/** The checks of Back-Channel Logout section 2.6. */
async function assertToldOf(app, tokens, algorithm = "ES256") {
  // A try that a restart cut short is repeated after two minutes.
  const { token } = await eventually(
    () => app.received.find(({ status }) => status === 200) ?? assert.fail("not told"),
    150,
  );
  const { issuer, jwks_uri } = app.client.serverMetadata();
  const { aud: audience, sub, sid } = tokens.claims();
  const rules = {
    issuer,
    audience,
    typ: "logout+jwt",
    algorithms: [algorithm],
    requiredClaims: ["iat", "exp", "jti"],
  };
  const { payload } = await jwtVerify(token, createRemoteJWKSet(new URL(jwks_uri)), rules);
  assert.deepEqual([payload.sub, payload.sid, payload.nonce], [sub, sid, undefined]);
  assert.deepEqual(payload.events, { "http://schemas.openid.net/event/backchannel-logout": {} });
}

test("signing out of one app ends this browser's sign-ins, tells the other apps, and returns with the state", async () => {
  const listening = await listeningApp("planner", { signing_alg: "RS256" });
  await listening.start();
  const person = await newMember(company, [client, listening.client]);
  const [here, there] = [await person.signIn(client), await person.signIn(listening.client)];
  const inAnotherBrowser = await signIn(client, { login_hint: person.email });

  const url = oidc.buildEndSessionUrl(client, {
    id_token_hint: here.id_token,
    post_logout_redirect_uri: GOODBYE,
    state: "s 1",
  });
  const page = await person.browser.open(url, atGoodbye);
  assert.ok(atGoodbye(page.url), page.text);
  assert.equal(page.url.searchParams.get("state"), "s 1");
  assert.deepEqual(
    [
      await isActive(client, here),
      await isActive(listening.client, there),
      await isActive(client, inAnotherBrowser),
    ],
    [false, false, true],
  );
  await assertToldOf(listening, there, "RS256");
  await assert.rejects(person.signIn(client, { prompt: "none" }), { error: "login_required" });
});

test("without an ID token the person is asked first", async () => {
  const person = await newMember(company, [client]);
  const tokens = await person.signIn(client);
  const question = await person.browser.open(
    oidc.buildEndSessionUrl(client, { post_logout_redirect_uri: GOODBYE }),
    atGoodbye,
  );
  assert.equal(await isActive(client, tokens), true);
  assert.equal((await person.browser.submit(question, undefined, atGoodbye)).url.href, GOODBYE);
  assert.equal(await isActive(client, tokens), false);
});

test("an unregistered address after logout gets an error page and no redirect", async () => {
  const { id_token: id_token_hint } = await (await newMember(company, [client])).signIn(client);
  const url = oidc.buildEndSessionUrl(client, { id_token_hint, post_logout_redirect_uri: `${GOODBYE}/2` });
  const response = await fetch(url, { redirect: "manual" });
  assert.deepEqual([response.status, response.headers.get("location")], [400, null]);
});

test("an app that answers with an error is told again", async () => {
  const app = await listeningApp("unwell");
  app.status = 503;
  await app.start();
  const person = await newMember(company, [app.client]);
  const tokens = await person.signIn(app.client);
  await company.admin.disable(person);
  await eventually(() => assert.ok(app.received.length > 0));
  app.status = 200;
  await assertToldOf(app, tokens);
});

test("an app that was down is told when it is back, even across a restart of the hub", async () => {
  const app = await listeningApp("down");
  const person = await newMember(company, [app.client]);
  const tokens = await person.signIn(app.client);
  await company.admin.disable(person);
  await eventually(() => assert.match(company.hub.log, /not taken.*app down/));
  await company.hub.stop();
  await company.hub.start();
  await app.start();
  await assertToldOf(app, tokens);
});
