// The example apps against one hub: Auth.js in Next.js, Django, Express, and Spring Security.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { Agent, get } from "node:http";
import { text } from "node:stream/consumers";
import { before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import {
  eventually,
  incompressibleIds,
  OWNER,
  Phone,
  readReports,
  startCompany,
  startExample,
} from "@fieldpass/test-kit";
import { decodeJwt, decodeProtectedHeader } from "jose";
import { getToken } from "next-auth/jwt";
import * as oidc from "openid-client";
import { clientOf, enter, isSignedIn, newMember, scope } from "./support.js";

let company, nextjs, django, express, spring, withPages, all;
/** What the Express app answered to each logout token. */
const logouts = [];

before(async () => {
  company = await startCompany(scope);
  const relay = await scope.listen(async (request, response) => {
    const body = new URLSearchParams(await text(request));
    const { status } = await fetch(`${express.url}/backchannel-logout`, { method: "POST", body });
    logouts.push({ sub: decodeJwt(body.get("logout_token")).sub, status });
    response.writeHead(status).end();
  });
  all = await Promise.all([
    startExample(scope, company, "nextjs"),
    startExample(scope, company, "django"),
    startExample(scope, company, "express", { backchannel_logout_uri: relay.url }),
    startExample(scope, company, "spring"),
  ]);
  [nextjs, django, express, spring] = all;
  withPages = [nextjs, django, express];
});

const tokensFor = async (person, app) => person.signIn(await clientOf(company, app));

async function signedInEverywhere() {
  const person = await newMember(company, all);
  for (const app of withPages) {
    const page = await enter(person.browser, app);
    assert.ok(
      page.text.includes(person.email),
      `${app.id} gave ${page.status}:\n${page.text}\n${app.process.output}`,
    );
  }
  return person;
}

async function assertSignedOutEverywhere(person) {
  for (const app of withPages)
    await eventually(async () => assert.equal(await isSignedIn(person, app), false, app.id));
}

test("each API takes its own app's access token with the permission, and no other token", async (t) => {
  const [person, guest] = [await newMember(company, all), await newMember(company, [])];
  for (const app of all) {
    await t.test(app.id, async () => {
      const { access_token, id_token } = await tokensFor(person, app);
      assert.deepEqual(await readReports(app, access_token), { status: 200, body: { email: person.email } });
      const foreign = (await tokensFor(person, app === spring ? express : spring)).access_token;
      for (const token of [foreign, id_token, "rubbish"])
        assert.equal((await readReports(app, token)).status, 401);
      await company.admin.grant(guest, { app: app.id, role: "guest" });
      assert.equal((await readReports(app, (await tokensFor(guest, app)).access_token)).status, 403);
    });
  }
});

test("each API takes a compact token, with the permission and not without", async (t) => {
  const projects = incompressibleIds(80);
  for (const app of all) {
    await t.test(app.id, async () => {
      const person = await newMember(company, []);
      const grantAt = async (places, role) => {
        await company.admin.grantAt(person, { app: app.id, role }, "project", places);
        return (await tokensFor(person, app)).access_token;
      };
      const answerTo = async (token) => [
        decodeProtectedHeader(token).accessForm,
        (await readReports(app, token)).status,
      ];
      const numbered = Array.from({ length: 100 }, (_, number) => `${"project-".repeat(7)}${number}`);
      assert.deepEqual(await answerTo(await grantAt(numbered, "guest")), ["packed", 403]);
      assert.deepEqual(await answerTo(await grantAt(["dam"], "member")), ["packed", 200]);
      assert.deepEqual(await answerTo(await grantAt(projects, "guest")), ["reference", 200]);
      if (app !== spring) assert.ok((await enter(person.browser, app)).text.includes(person.email));
    });
  }
});

test("a bound token is refused as Bearer by each API, and passes the verifiers with openid-client's proof", async (t) => {
  const person = await newMember(company, all);
  for (const app of all) {
    await t.test(app.id, async () => {
      const client = await clientOf(company, app);
      const options = { DPoP: oidc.getDPoPHandle(client, await oidc.randomDPoPKeyPair()) };
      const { access_token: token } = await person.signIn(client, {}, options);
      assert.equal((await readReports(app, token)).status, 401);
      if (app === spring) return;
      const url = new URL("/api/reports?page=2", app.url);
      const response = await oidc.fetchProtectedResource(
        client,
        token,
        url,
        "GET",
        undefined,
        undefined,
        options,
      );
      assert.deepEqual(await response.json(), { email: person.email });
    });
  }
});

test("each verifier's app tells an API token its rate, and keeps its next service token", async (t) => {
  for (const app of withPages) {
    await t.test(app.id, async () => {
      await company.admin.call("POST", "/grants", { email: OWNER, app: app.id, role: "member" });
      const { token } = await company.admin.addApiToken(app.id, ["reports:read"]);
      const use = () => fetch(`${app.url}/api/reports`, { headers: { Authorization: `Bearer ${token}` } });
      const { status, headers } = await use();
      assert.deepEqual([status, headers.get("x-ratelimit-remaining")], [200, "59"]);

      // This leaves the app's own token 48 hours, so it is due.
      const rotation = await fetch(`${company.hub.issuer}/api/v1/apps/${app.id}/service-token/rotate`, {
        method: "POST",
        headers: { Authorization: `Bearer ${app.serviceToken}` },
      });
      const { token: next } = await rotation.json();
      await use();
      await eventually(() => assert.ok(readFileSync(app.serviceTokenFile, "utf8").includes(next)));
      assert.equal((await use()).status, 200);
    });
  }
});

test("each app names its idle limit, or keeps a connection for as long as fetch does", async (t) => {
  const fetchIdleLimitMs = 4000;
  const agent = new Agent({ keepAlive: true });
  t.after(() => agent.destroy());
  async function ask(app) {
    const request = get(`${app.url}/api/reports`, { agent });
    const [response] = await once(request, "response");
    await text(response);
    return { namesLimit: "keep-alive" in response.headers, reused: request.reusedSocket };
  }
  for (const app of all) {
    if ((await ask(app)).namesLimit) continue;
    await sleep(fetchIdleLimitMs);
    assert.equal((await ask(app)).reused, true, app.id);
  }
});

test("a role change reaches sessions through a refresh, again and again", async () => {
  const person = await signedInEverywhere();
  for (const role of ["guest", "member", "guest"]) {
    for (const app of [nextjs, express]) {
      await company.admin.grant(person, { app: app.id, role, action: "replace" });
      await eventually(async () =>
        assert.ok((await person.browser.open(app.url)).text.includes(`${person.email} (${role})`)),
      );
    }
  }
  const req = { headers: new Headers({ Cookie: await person.browser.cookies(nextjs.url) }) };
  const saved = await getToken({ req, secret: nextjs.cookieSecret });
  assert.deepEqual(decodeJwt(saved.access_token).roles, ["guest"], "Auth.js saved the new tokens");

  const stale = (await tokensFor(person, django)).access_token;
  await company.admin.grant(person, { app: "django", role: "guest" });
  await eventually(async () => assert.equal((await readReports(django, stale)).body.code, "token_expired"));
  assert.equal(await isSignedIn(person, django), true);
});

for (const name of ["nextjs", "django", "express"]) {
  test(`signing out of ${name} signs the browser out of every app`, async () => {
    const [app, person] = [all.find(({ id }) => id === name), await signedInEverywhere()];
    let page = await person.browser.submit(await person.browser.open(app.url), "Sign out");
    if (page.url.origin === company.hub.issuer) page = await person.browser.submit(page);
    assert.equal(page.url.origin + page.url.pathname, `${app.url}/`);
    await assertSignedOutEverywhere(person);
  });
}

test("the Express app drops a session on a logout token, and on nothing else", async () => {
  const person = await signedInEverywhere();
  const { id_token } = await tokensFor(person, express);
  for (const logout_token of [id_token, "rubbish"]) {
    const response = await fetch(`${express.url}/backchannel-logout`, {
      method: "POST",
      body: new URLSearchParams({ logout_token }),
    });
    assert.equal(response.status, 400);
  }
  assert.equal(await isSignedIn(person, express), true);

  await company.admin.disable(person);
  // With the session still there, the verifier would say that the sign-in has ended.
  await eventually(async () => assert.match((await person.browser.open(express.url)).text, /Sign in first/));
  await eventually(() => assert.ok(logouts.some(({ sub, status }) => sub === person.id && status === 200)));
});

test("Auth.js shows the browser no token", async () => {
  const { browser, email } = await signedInEverywhere();
  const session = await browser.open(`${nextjs.url}/api/auth/session`);
  assert.deepEqual(JSON.parse(session.text).person, { email, roles: ["member"] });
  assert.doesNotMatch(session.text, /token|eyJ/);
});

test("one person signs in to three apps and a phone, IT disables them, and all of it stops", async () => {
  const { admin, entra } = company;
  await admin.call("POST", "/plants", { id: "north", name: "North plant" });
  await admin.addApp("rounds", {
    kind: "device",
    confidential: false,
    roles: { operator: ["captures:write"] },
  });
  const colleague = await signedInEverywhere();

  const visits = entra.visits.length;
  const leaver = await signedInEverywhere();
  const tokens = new Map();
  for (const app of all) tokens.set(app, (await tokensFor(leaver, app)).access_token);
  assert.equal(entra.visits.length, visits + 1, "one visit to the provider serves every desktop app");
  for (const [app, token] of tokens) assert.equal((await readReports(app, token)).status, 200, app.id);

  await admin.grant(leaver, { app: "rounds", role: "operator", plant: "north" });
  const phone = await Phone.enrol(scope, admin, "rounds", "north");
  await phone.signIn(leaver.email);
  assert.equal(await phone.capture(), 0);
  phone.watch();
  await eventually(async () => assert.equal((await phone.json("status")).pending, 0));
  assert.equal((await phone.json("status")).state, "active");

  await admin.disable(leaver);

  for (const [app, token] of tokens) {
    await eventually(async () => assert.equal((await readReports(app, token)).status, 401, app.id));
    assert.ok(decodeJwt(token).exp > Date.now() / 1000, "the token has not expired");
  }
  await assertSignedOutEverywhere(leaver);
  await eventually(async () => assert.equal((await phone.json("status")).state, "signed_out"));
  assert.equal(await phone.capture(), 4);
  for (const app of withPages) {
    await enter(leaver.browser, app);
    assert.equal(await isSignedIn(leaver, app), false, `${app.id} lets them back in`);
    assert.equal(await isSignedIn(colleague, app), true, `${app.id} signed a colleague out`);
  }
});
