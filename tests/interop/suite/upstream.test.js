// The hub as a client of `oidc-provider`, with Entra's and Google's claim shapes.

import assert from "node:assert/strict";
import { before, test } from "node:test";
import { authorization, REDIRECT, signIn, startCompany } from "@fieldpass/test-kit";
import { decodeJwt } from "jose";
import * as oidc from "openid-client";
import { addClient, assertDenied, newMember, scope } from "./support.js";

const BOTH = { providers: ["entra", "google"] };

let company, wiki, planner, payroll;
before(async () => {
  company = await startCompany(scope, 'domains = ["example.org"]\n');
  wiki = await addClient(company, "wiki", BOTH);
  planner = await addClient(company, "planner", BOTH);
  payroll = await addClient(company, "payroll", { ...BOTH, require_mfa: true });
});

for (const provider of ["entra", "google"]) {
  test(`${provider}: one visit to the provider signs a person in to two apps`, async () => {
    const person = await newMember(company, [wiki, planner], provider);
    const visits = company[provider].visits.length;
    const first = await person.signIn(wiki);
    const second = await signIn(planner, {}, person.browser);
    assert.deepEqual([first.claims().sub, second.claims().sub], [person.id, person.id]);
    assert.notEqual(first.claims().sid, second.claims().sid);
    assert.equal(decodeJwt(second.access_token).provider, provider);
    assert.equal(company[provider].visits.length, visits + 1);
    assert.equal(company[provider].visits.at(-1).get("login_hint"), person.email);
  });

  test(`${provider}: an app that requires MFA takes the provider's evidence, and nothing less`, async () => {
    const withEvidence = await newMember(company, [payroll], provider);
    company[provider].accounts.set(withEvidence.email, { amr: ["pwd", "mfa"] });
    const tokens = await withEvidence.signIn(payroll);
    assert.deepEqual(tokens.claims().amr.toSorted(), ["mfa", "pwd"]);
    assert.ok(
      decodeJwt((await oidc.refreshTokenGrant(payroll, tokens.refresh_token)).access_token).amr.includes(
        "mfa",
      ),
    );

    for (const amr of [["pwd"], undefined]) {
      const person = await newMember(company, [wiki, payroll], provider);
      company[provider].accounts.set(person.email, { amr });
      await person.signIn(wiki);
      await assertDenied(person.signIn(payroll), /mfa_required/);
    }
  });
}

test("the picker leads to the provider that was picked", async () => {
  const person = await newMember(company, [wiki], "google");
  const { url, checks } = await authorization(wiki);
  const { url: arrival } = await person.browser.submit(await person.browser.open(url), "Google", ({ href }) =>
    href.startsWith(REDIRECT),
  );
  assert.equal((await oidc.authorizationCodeGrant(wiki, arrival, checks)).claims().sub, person.id);
});

test("a provider can be required to show MFA for every app", async () => {
  const strict = await startCompany(scope, "require_mfa = true\n");
  const client = await addClient(strict, "wiki", BOTH);
  await assertDenied((await newMember(strict, [client], "google")).signIn(client), /mfa_required/);
  const person = await newMember(strict, [client], "google");
  strict.google.accounts.set(person.email, { amr: ["mfa"] });
  assert.equal((await person.signIn(client)).claims().sub, person.id);
});

test("claims that do not prove the address sign nobody in", async (t) => {
  const cases = {
    "an Entra guest": ["entra", { acct: 1 }, /identity_unconfirmed/],
    "another Entra tenant": ["entra", { tid: "22222222-2222-2222-2222-222222222222" }, /provider_rejected/],
    "a Google address that is not verified": ["google", { email_verified: false }, /identity_unconfirmed/],
    "a Google account outside any Workspace": ["google", { hd: undefined }, /provider_rejected/],
    "another Workspace": ["google", { hd: "example.net" }, /provider_rejected/],
  };
  for (const [name, [provider, claims, code]] of Object.entries(cases)) {
    await t.test(name, async () => {
      const person = await newMember(company, [wiki], provider);
      company[provider].accounts.set(person.email, { claims });
      await assertDenied(person.signIn(wiki), code);
      company[provider].accounts.delete(person.email);
      assert.equal((await signIn(wiki, { provider, login_hint: person.email })).claims().sub, person.id);
    });
  }
});
