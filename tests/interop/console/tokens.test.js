// An app's API tokens, from asking for one to resuming it.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { eventually, OWNER } from "@fieldpass/test-kit";
import {
  addApp,
  approve,
  button,
  check,
  demo,
  DESKTOP,
  go,
  inDays,
  link,
  PHONE,
  press,
  row,
  sees,
  send,
  signIn,
  submit,
} from "./support.js";

const world = demo();

/** The Owner on the tokens page of a new app, and how that app's backend checks a token. */
async function appWithTokens(t, id, screen) {
  const service = await addApp(world, id, "Reports", { analyst: ["reports:read", "reports:write"] });
  await world.admin.call("POST", "/grants", { email: OWNER, app: id, role: "analyst" });
  const page = await signIn(t, world, OWNER, screen, `/console/apps/${id}/tokens`);
  await link(page, "New API token").click();
  return {
    page,
    validate: (token) => send(`${world.hub.issuer}/api/v1/tokens/validate`, service, { token }),
  };
}

test("a token is shown once with its .env lines, and its use is counted until it is withdrawn", async (t) => {
  const { page, validate } = await appWithTokens(t, "nightly", DESKTOP);
  await check(page, "tokens-new");
  await submit(page, { "What it is for": "Nightly report", "reports:read": true }, "Ask for the token");
  const token = await page.getByLabel("The secret").inputValue();
  const env = await page.getByLabel("For a .env file").inputValue();
  assert.ok(env.includes(`FIELDPASS_API_TOKEN=${token}\n`));
  const [download] = await Promise.all([page.waitForEvent("download"), link(page, "Download it").click()]);
  assert.equal(readFileSync(await download.path(), "utf8"), env);
  await check(page, "tokens-shown");

  for (let use = 0; use < 3; use++) assert.deepEqual((await validate(token)).permissions, ["reports:read"]);
  await page.reload();
  assert.ok(!(await page.content()).includes(token));
  assert.match(await row(page, "Nightly report").innerText(), /3 in 30 days/);
  await press(button(row(page, "Nightly report"), "Withdraw"));
  assert.deepEqual(await validate(token), { active: false });
});

test("an outsider's token waits for its agreement, and then for approval to write", async (t) => {
  const { page, validate } = await appWithTokens(t, "outside", PHONE);
  await submit(
    page,
    { "What it is for": "Meter import", "reports:write": true, "For a system outside": true },
    "Ask for the token",
  );
  await sees(page, "Awaiting agreement");
  await link(page, "Record the agreement").click();
  await check(page, "tokens-agreement");
  await submit(
    page,
    { "Other party": "Example Metering", Reference: "DSA-12", "Signed on": inDays(-1) },
    "Record it",
  );
  await sees(page, "Awaiting approval");
  assert.equal(await page.getByLabel("The secret").count(), 0);
  await approve(t, world, "Meter import");
  await page.reload();
  await press(button(page, "Collect"));
  assert.deepEqual((await validate(await page.getByLabel("The secret").inputValue())).permissions, [
    "reports:write",
  ]);
  await check(page, "tokens-collected");
  const [{ agreement }] = (await world.admin.call("GET", "/api-tokens?app=outside")).items;
  assert.deepEqual([agreement.party, agreement.reference], ["Example Metering", "DSA-12"]);
});

test("a token whose caller ignores its rate is suspended, and its owner resumes it", async (t) => {
  const { page, validate } = await appWithTokens(t, "eager", DESKTOP);
  await submit(page, { "What it is for": "Eager script", "reports:read": true }, "Ask for the token");
  const token = await page.getByLabel("The secret").inputValue();
  // Three strikes take three windows of ten seconds. Until then a refusal says when to try again.
  await eventually(async () => {
    for (let call = 0; call < 4; call++) await validate(token);
    assert.deepEqual(await validate(token), { active: false });
  }, 180);

  await go(page, "Notices");
  await press(link(page, "The API token “Eager script” is suspended"));
  assert.match(await row(page, "Eager script").innerText(), /\d+ refused.*Suspended/s);
  await check(page, "tokens-suspended");
  await press(button(page, "Resume"));
  await sees(page, "Eager script works again");
  // Only a live token has a rate, though this minute's may be spent.
  assert.equal((await validate(token)).rate_limit.limit, 60);
});
