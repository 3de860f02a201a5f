// What the verifier's tests share.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Admin, discover, eventually, Hub, Scope, signIn, StandInHub } from "@fieldpass/test-kit";
import { createVerifier, Refusal } from "@fieldpass/verifier";
import * as oidc from "openid-client";

export const REPORTS = "https://app.example.com/reports";
export const READ = { permissions: ["reports:read"] };

/** `after` is node:test's own, for a whole file, or one test's. */
export function scopeUntil(after) {
  const scope = new Scope();
  after(() => scope.close());
  return scope;
}

export const scopeOf = (t) => scopeUntil(t.after.bind(t));

export const bearer = (token) => ({ method: "GET", url: REPORTS, authorization: `Bearer ${token}` });

export async function refusal(verdict, code, detail = /./) {
  const error = await verdict.then(
    () => assert.fail(`accepted, in place of ${code}`),
    (error) => error,
  );
  assert.ok(error instanceof Refusal, error);
  assert.equal(error.code, code, error.message);
  assert.match(error.message, detail);
  return error;
}

export function open(scope, options) {
  const verifier = createVerifier({ onError: () => {}, ...options });
  scope.defer(() => verifier.close());
  return verifier;
}

export async function caughtUp(verifier) {
  await eventually(() => refusal(verifier.verifySession(undefined), "authentication_required"));
  return verifier;
}

/** The real `fieldpass demo`. */
export async function startDemo(scope, env) {
  const hub = await Hub.demo(scope, env);
  const admin = await Admin.signIn(hub.issuer);
  const { apps } = JSON.parse(readFileSync(join(hub.data, "demo.json")));
  const client = (app = "portal") =>
    discover(hub.issuer, app, oidc.ClientSecretBasic(apps[app].client_secret));
  const options = (appId = "portal") => ({
    issuer: hub.issuer,
    appId,
    serviceToken: apps[appId].service_token,
  });
  return {
    hub,
    admin,
    client,
    options,
    verifier: (more = {}) => caughtUp(open(scope, { ...options(more.appId), ...more })),
    async addApp(id, rules) {
      const { secret, serviceToken } = await admin.addApp(id, rules);
      apps[id] = { client_secret: secret, service_token: serviceToken };
    },
    /** Someone new, signed in. */
    async person(grant = {}, dpop = undefined) {
      const { app = "portal", role = "member", provider = "entra", ...place } = grant;
      const person = await admin.addPerson([{ app, role, ...place }], provider);
      const tokens = await signIn(await client(app), { provider, login_hint: person.email }, undefined, dpop);
      return { ...person, tokens, token: tokens.access_token };
    },
  };
}

export async function startStandIn(t) {
  const scope = scopeOf(t);
  const hub = await StandInHub.start(scope);
  const options = { issuer: hub.issuer, appId: "portal", serviceToken: "service-secret" };
  return { hub, options, start: (more) => open(scope, { ...options, ...more }) };
}
