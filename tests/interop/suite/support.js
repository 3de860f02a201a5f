// What the interop tests share.

import assert from "node:assert/strict";
import { after } from "node:test";
import { authorization, Browser, discover, REDIRECT, Scope, signIn } from "@fieldpass/test-kit";
import * as oidc from "openid-client";

/** Each test file is a process of its own, and so has its own scope. */
export const scope = new Scope();
after(() => scope.close());

export const clientOf = ({ hub }, app, method = oidc.ClientSecretBasic) =>
  discover(hub.issuer, app.id, method(app.secret));

export async function addClient(company, id, rules) {
  return clientOf(company, await company.admin.addApp(id, rules));
}

const idOf = (app) => app.id ?? app.clientMetadata().client_id;

/** Someone new who is a member of each app or client, with a browser of their own. */
export async function newMember(company, apps, provider = "entra") {
  const grants = apps.map((app) => ({ app: idOf(app), role: "member" }));
  const person = await company.admin.addPerson(grants, provider);
  const browser = new Browser();
  const hint = { provider, login_hint: person.email };
  company[provider].atKeyboard = person.email;
  return {
    ...person,
    browser,
    signIn: (client, parameters, options) => signIn(client, { ...hint, ...parameters }, browser, options),
    /** Stops short of the token request. */
    async authorize(client, parameters) {
      const { url, checks } = await authorization(client, { ...hint, ...parameters });
      return { arrival: await browser.reach(url, REDIRECT), checks };
    },
  };
}

/** A web app's user is left on a page of the hub's, which quotes the denial's code. */
export const assertDenied = (attempt, code) => assert.rejects(attempt, { message: code });

/** Starts where a person would, in an example with pages, and gives the page that they end on. */
export async function enter(browser, app) {
  if (app.id !== "nextjs") return browser.open(`${app.url}/login`);
  return browser.submit(await browser.open(app.url), "Sign in");
}

export async function isSignedIn({ browser, email }, app) {
  const { status, text } = await browser.open(app.url);
  assert.ok(status === 200 || status === 401, `${app.id} answered ${status}:\n${app.process.output}`);
  return status === 200 && text.includes(email);
}
