// Trouble at the hub signs nobody out of the example apps.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually, readReports, startCompany, startExample } from "@fieldpass/test-kit";
import { clientOf, enter, isSignedIn, newMember, scope } from "./support.js";

test("sessions outlive the withdrawal of the hub's keys, and a refresh that falls in an outage", async () => {
  const company = await startCompany(scope);
  const apps = await Promise.all(
    ["nextjs", "django", "express"].map((name) => startExample(scope, company, name)),
  );
  const person = await newMember(company, apps);
  const tokens = new Map();
  for (const app of apps) {
    await enter(person.browser, app);
    assert.equal(await isSignedIn(person, app), true, app.id);
    tokens.set(app, (await person.signIn(await clientOf(company, app))).access_token);
  }

  await company.hub.command("keys", "rotate");
  for (const [app, token] of tokens) {
    await eventually(async () =>
      assert.equal((await readReports(app, token)).body.code, "token_expired", app.id),
    );
  }
  await company.hub.stop();
  for (const app of apps)
    assert.ok(!(await person.browser.open(app.url)).text.includes(person.email), app.id);

  await company.hub.start();
  for (const app of apps)
    await eventually(async () => assert.equal(await isSignedIn(person, app), true, app.id), 20);
});
