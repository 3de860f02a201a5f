// The second factors that the hub checks itself, and IT's recovery of someone who has lost theirs.

import assert from "node:assert/strict";
import { test } from "node:test";
import { OWNER } from "@fieldpass/test-kit";
import { URI } from "otpauth";
import {
  addAuthenticator,
  addFirstApp,
  answer,
  appFrom,
  demoWithMail,
  giveCode,
  givePassword,
  heading,
  isRefused,
  keepBackupCodes,
  newcomer,
  readMail,
  signOut,
} from "./accounts.js";
import {
  button,
  checkBoth,
  idOf,
  link,
  press,
  row,
  scan,
  sees,
  signIn,
  submit,
  withMicrosoft,
} from "./support.js";

const world = demoWithMail();
const USED = /wrong, has run out or has been used/;

/** Someone who has set a password, and is now asked for their first factor. */
async function enrolling(t, email, rules = {}) {
  await world.admin.call("PUT", "/security", {
    local_accounts: true,
    factor_for_local: true,
    enrolment_days: 0,
    ...rules,
  });
  const page = await newcomer(t, world, email);
  await heading(page, "Add a second factor");
  return page;
}

async function signInAgain(page, email) {
  await signOut(page);
  await givePassword(page, email);
  await heading(page, "Confirm that it is you");
}

/** For a button that asks whether they are sure. */
async function change(page, name) {
  await press(page.getByRole("button", { name }));
  await press(button(page, "Yes"));
}

test("a passkey is made, used at the next sign-in, and removed once there is another factor", async (t) => {
  const email = "fitter@example.org";
  const page = await enrolling(t, email);
  const authenticator = await addAuthenticator(page);
  await press(button(page, "Make a passkey"));
  await keepBackupCodes(page);
  await heading(page, email);
  await readMail(world, email, /was added to your account: passkey/);
  const [made] = await authenticator.passkeys();
  assert.equal(made.rpId, "localhost");

  await signInAgain(page, email);
  await authenticator.recognises(false);
  await button(page, "Use your passkey").click();
  await sees(page, "No passkey was used");
  await checkBoth(page, "factor-passkey");
  await authenticator.recognises(true);
  await press(button(page, "Use your passkey"));
  await press(link(page, "Sign-in and security"));
  assert.match(await row(page, "Passkey").innerText(), /Last used/);
  await checkBoth(page, "own-security");

  await change(page, /^Remove Passkey/);
  await isRefused(page, /Add another before you remove this one/);
  await press(button(page, "Add a passkey or an app"));
  await button(page, "Make a passkey").click();
  await sees(page, "This device has a passkey for you already");
  await answer(page, { "The code": (await appFrom(page)).nextCode() }, "Add the app");
  await change(page, /^Remove Passkey/);
  await sees(page, "It is removed");
  await readMail(world, email, /was removed from your account: passkey/);
  await signInAgain(page, email);
  assert.equal(await button(page, "Use your passkey").count(), 0);
});

test("an authenticator app is set up from the QR code, and none of its codes works twice", async (t) => {
  const email = "welder@example.org";
  const page = await enrolling(t, email);
  await checkBoth(page, "new-factor");
  assert.equal(await button(page, "Not now").count(), 0);
  const app = await appFrom(page);
  await page.emulateMedia({ colorScheme: "dark" });
  const scanned = await scan(page);
  assert.equal(scanned, await link(page, "open it on this device").getAttribute("href"));
  const { issuer, label, secret } = URI.parse(scanned);
  assert.deepEqual([issuer, label, secret.base32], ["Fieldpass", email, app.key]);

  // A slip does not change the key that has been scanned.
  await answer(page, { "The code": "12345" }, "Add the app");
  await isRefused(page, /not the code that the app shows/);
  const first = app.nextCode();
  await answer(page, { "The code": first }, "Add the app");
  await checkBoth(page, "backup-codes");
  await keepBackupCodes(page);

  await signInAgain(page, email);
  await giveCode(page, first);
  await isRefused(page, USED);
  await checkBoth(page, "factor-code");
  const second = app.nextCode();
  await giveCode(page, second);
  await heading(page, email);
  await signInAgain(page, email);
  await giveCode(page, second);
  await isRefused(page, USED);

  // The next person at this computer is not stuck with a sign-in that was left half done.
  await press(link(page, "Sign in as someone else"));
  await withMicrosoft(page, OWNER);
  await sees(page, `${OWNER}, signed in with Microsoft`);
});

test("a factor may be put off until its deadline, and a backup code works once or until it is replaced", async (t) => {
  const email = "rigger@example.org";
  const page = await enrolling(t, email, { enrolment_days: 7 });
  await sees(page, "Your organisation requires one from");
  await press(button(page, "Not now"));
  await press(link(page, "Sign-in and security"));
  await press(button(page, "Add a passkey or an app"));
  const { codes } = await addFirstApp(page);

  await signInAgain(page, email);
  await giveCode(page, codes[0]);
  await signInAgain(page, email);
  await giveCode(page, codes[0]);
  await isRefused(page, USED);
  await giveCode(page, codes[1]);
  await press(link(page, "Sign-in and security"));
  await sees(page, "8 left");

  await press(button(page, "Renew backup codes"));
  await checkBoth(page, "are-you-sure");
  await press(link(page, "No"));
  await sees(page, "8 left");
  await change(page, "Renew backup codes");
  const [renewed] = await keepBackupCodes(page);
  await sees(page, "10 left");
  await signInAgain(page, email);
  await giveCode(page, codes[2]);
  await isRefused(page, USED);
  await giveCode(page, renewed);
  await heading(page, email);
});

test("IT gives a recovery code to someone who has lost their factor, and only the new one then works", async (t) => {
  const email = "painter@example.org";
  const page = await enrolling(t, email);
  const lost = await addFirstApp(page);

  const it = await signIn(t, world, OWNER);
  await it.goto(`/console/people/${await idOf(world, email)}`);
  await link(it, "Lost second factor").click();
  await submit(it, { "How you checked": "Seen at the gatehouse" }, "Get a recovery code");
  const code = await it.getByLabel("The secret").inputValue();
  await checkBoth(it, "it-recovery-code");
  await readMail(world, email, /recovery of your account/);

  await page.reload();
  await givePassword(page, email);
  await heading(page, "Recover your account");
  await answer(page, { "Recovery code": lost.codes[0] }, "Continue");
  await isRefused(page, /not the code that IT gave you/);
  await checkBoth(page, "recovery");
  await answer(page, { "Recovery code": code }, "Continue");
  const { app } = await addFirstApp(page);

  await signInAgain(page, email);
  for (const old of [lost.app.nextCode(), lost.codes[1]]) {
    await giveCode(page, old);
    await isRefused(page, USED);
  }
  await giveCode(page, app.nextCode());
  await heading(page, email);
  await it.goto("/console/audit");
  await it.getByText("Seen at the gatehouse").first().waitFor({ state: "attached" });
});
