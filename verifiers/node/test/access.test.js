// Projects, countries, modules, emergency access, the org chart and policies, at a real hub.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { eventually, signIn } from "@fieldpass/test-kit";
import * as oidc from "openid-client";
import { bearer, refusal, scopeOf, scopeUntil, startDemo, startStandIn } from "./support.js";

const ROLES = {
  viewer: ["orders:read"],
  fitter: ["orders:close"],
  buyer: ["orders:raise"],
  payer: ["orders:pay"],
};

const scope = scopeUntil(after);
let demo, verifier, client;
before(async () => {
  demo = await startDemo(scope);
  await demo.addApp("work", {
    roles: ROLES,
    emergency: { role: "buyer", open_to: ["fitter"], seconds: 3600 },
  });
  [verifier, client] = [await demo.verifier({ appId: "work" }), await demo.client("work")];
});

const tokensOf = ({ email }) => signIn(client, { provider: "entra", login_hint: email });
const holding = (...grants) => demo.admin.addPerson(grants.map((grant) => ({ app: "work", ...grant })));
const tokenWith = async (...grants) => (await tokensOf(await holding(...grants))).access_token;

const SCATTERED = [
  { role: "viewer" },
  { role: "fitter", plant: "north" },
  { role: "buyer", project: "dam" },
  { role: "payer", country: "MY" },
];

const missing = async (token, needs, at = verifier) =>
  (await refusal(at.verifySession(token, needs), "insufficient_permissions")).missing;

test("a role counts in its own place and in no other kind, and one with no place counts in each", async () => {
  const token = await tokenWith(...SCATTERED);
  const { plants, projects, countries } = await verifier.verifySession(token);
  assert.deepEqual([plants, projects, countries], [["north"], ["dam"], ["MY"]]);
  for (const { role: own, ...place } of SCATTERED.slice(1)) {
    for (const [role, permissions] of Object.entries(ROLES)) {
      const needs = { roles: [role], permissions };
      if (role === own || role === "viewer") await verifier.verifySession(token, { ...needs, ...place });
      else assert.deepEqual(await missing(token, { ...needs, ...place }), needs);
    }
  }
});

test("a place that the grants do not name lets nobody in, even under another kind's id", async () => {
  const token = await tokenWith({ role: "buyer", project: "north" });
  for (const place of [{ plant: "north" }, { project: "dam" }, { country: "MY" }]) {
    assert.deepEqual(await missing(token, { roles: ["buyer"], ...place }), place);
  }
  assert.deepEqual(await missing(token, { project: undefined }), { project: "" });
});

test("where two places are asked for, each must be met", async () => {
  const [token, both] = [await tokenWith(...SCATTERED), { plant: "north", project: "dam" }];
  await verifier.verifySession(token, { roles: ["viewer"], ...both });
  assert.deepEqual(await missing(token, { roles: ["buyer"], ...both }), { roles: ["buyer"] });
});

test("a list of places that cannot be read gives nothing there", async (t) => {
  const { hub, start } = await startStandIn(t);
  const [own, needs] = [start(), { roles: ["member"], project: "dam" }];
  for (const atProject of ["dam", ["dam"], null, { dam: null }, { dam: {} }]) {
    const token = await hub.token({ projects: ["dam"], atProject });
    assert.deepEqual(await eventually(() => missing(token, needs, own)), { roles: ["member"] });
  }
  await refusal(own.verifySession(await hub.token({ projects: "dam" }), needs), "authentication_required");
});

test("a caller has their modules", async () => {
  await demo.addApp("depot");
  await demo.admin.call("POST", "/apps/depot/presets", { preset: "logistics", module: "fleet" });
  const { token } = await demo.person({ app: "depot", role: "fleet:pmo-manager" });
  assert.deepEqual((await (await demo.verifier({ appId: "depot" })).verifySession(token)).modules, ["fleet"]);
});

test("emergency access is marked", async () => {
  const person = await holding({ role: "fitter" });
  const taken = await fetch(`${demo.hub.issuer}/api/v1/me/emergency`, {
    method: "POST",
    headers: {
      Authorization: `Bearer ${(await tokensOf(person)).access_token}`,
      "Content-Type": "application/json",
    },
    body: JSON.stringify({ app: "work", justification: "The main pump has failed" }),
  });
  assert.ok(taken.ok, await taken.text());
  const { emergency, roles } = await verifier.verifySession((await tokensOf(person)).access_token);
  assert.deepEqual([emergency, roles], [true, ["fitter", "buyer"]]);
});

test("publishing a chart makes the old token stale, and the next has the new position's role", async () => {
  const person = await holding();
  const positions = [
    { id: "head", title: "Plant Head", plant: "north" },
    { id: "crew", title: "Operator", plant: "north", parent: "head" },
  ];
  const publish = (position) =>
    demo.admin.call("POST", "/chart", { positions, people: [{ email: person.email, position }] });
  await publish("crew");
  await demo.admin.setTemplate("crew", "work", [{ role: "fitter", own: "plant" }]);
  await demo.admin.setTemplate("head", "work", [{ role: "payer", own: "plant" }]);
  const tokens = await tokensOf(person);
  await verifier.verifySession(tokens.access_token, { roles: ["fitter"], plant: "north" });

  await publish("head");
  await eventually(() =>
    refusal(verifier.verifySession(tokens.access_token), "token_expired", /out of date/),
  );
  const { access_token: token } = await oidc.refreshTokenGrant(client, tokens.refresh_token);
  assert.deepEqual((await verifier.verifySession(token, { plant: "north" })).roles, ["payer"]);
});

const POLICIES = `
@id("roles") permit (principal, action, resource);
@id("limit") @message("That is over your limit.")
forbid (principal, action, resource) when { resource.amount > 100 && !context.urgent };`;

test("a decision follows the person's roles there and the app's policies", async () => {
  const book = { text: POLICIES, resource: { amount: "number" }, context: { urgent: "flag" } };
  await demo.admin.call("PUT", "/apps/work/policies", book);
  const person = await verifier.verifySession(await tokenWith(...SCATTERED));
  const usual = {
    action: "orders:raise",
    project: "dam",
    resource: { amount: 101 },
    context: { urgent: false },
  };
  const ask = (more) => verifier.decide(person, { ...usual, ...more });
  assert.deepEqual(await ask(), {
    allowed: false,
    basis: "forbidden",
    policies: ["limit"],
    message: "That is over your limit.",
  });
  assert.equal((await ask({ resource: { amount: 100 } })).allowed, true);
  assert.equal((await ask({ context: { urgent: true } })).allowed, true);
  assert.equal((await ask({ project: "road" })).basis, "no_permission");
  await assert.rejects(ask({ project: undefined }), { name: "TypeError", message: /^project/ });
  await assert.rejects(ask({ projects: "dam" }), { name: "TypeError", message: /unknown field/ });
});

test("there is no decision for an API token, or without the hub", async (t) => {
  const own = await startDemo(scopeOf(t));
  const [portal, question] = [await own.verifier(), { action: "reports:read" }];
  const { token } = await own.admin.addApiToken("portal", ["reports:read"]);
  const machine = await portal.verifyRequest(bearer(token), { permissions: ["reports:read"] });
  await refusal(portal.decide(machine, question), "insufficient_permissions");
  const person = await portal.verifySession((await own.person()).token);
  await own.hub.stop();
  await refusal(portal.decide(person, question), "hub_unavailable");
});
