// Local accounts: an invitation, a lockout and a reset, with the mail read from an SMTP server.

import assert from "node:assert/strict";
import { test } from "node:test";
import { OWNER } from "@fieldpass/test-kit";
import {
  answer,
  demoWithMail,
  emailedLink,
  givePassword,
  heading,
  isRefused,
  newcomer,
  PASSWORD,
  readMail,
  signOut,
  twice,
} from "./accounts.js";
import { button, checkBoth, go, link, PHONE, press, sees, signIn, submit, visit } from "./support.js";

const world = demoWithMail();
const ANOTHER = "Nine valves & 3 tanks";

async function invited(t, email) {
  await world.admin.call("PUT", "/security", { local_accounts: true });
  return newcomer(t, world, email);
}

test("an Owner allows local accounts and invites a contractor, who sets a password on a phone", async (t) => {
  const email = "fitter@example.org";
  // Until then, the console goes straight to the company's provider.
  assert.match((await visit(t, world, "/console")).url(), /\/demo\/entra\//);
  const owner = await signIn(t, world, OWNER);
  await go(owner, "Security");
  await answer(owner, { "Allow local accounts": true }, "Save");
  await go(owner, "People");
  await link(owner, "Register a person").click();
  await submit(
    owner,
    { "Email address": email, "Signs in with": { label: "Email and password" } },
    "Register",
  );
  await sees(owner, "invited by email");

  const invitation = await emailedLink(world, email, /^Join/);
  const page = await visit(t, world, invitation, PHONE);
  await sees(page, `As ${email}`);
  await checkBoth(page, "invitation");
  await answer(page, twice("Short 1"), "Set the password");
  await isRefused(page, /has 7 characters, and needs 12/);
  await answer(page, { ...twice(PASSWORD), "The same again": ANOTHER }, "Set the password");
  await isRefused(page, /The two passwords differ/);
  await answer(page, twice(PASSWORD), "Set the password");
  await sees(page, "Signed in with email and password");

  await signOut(page);
  await checkBoth(page, "providers");
  await givePassword(page, email);
  await heading(page, email);

  // Whoever opens the link later cannot set another password with it.
  const late = await visit(t, world, invitation);
  assert.equal(await late.getByLabel("New password").count(), 0);
  await checkBoth(late, "invitation-used");
  await press(link(late, "Continue with email and password"));
  assert.equal(await late.getByLabel("Email address").inputValue(), email);
  await late.goto(invitation.slice(0, -10));
  await heading(late, "This link does not work");
  await checkBoth(late, "invitation-cut");
});

test("five wrong passwords lock an address, in the same words whether or not it has an account", async (t) => {
  const email = "welder@example.org";
  const page = await invited(t, email);
  await signOut(page);
  await press(button(page, "Continue with email and password"));
  for (const address of ["nobody@example.org", email]) {
    for (let tries = 1; tries <= 5; tries++) {
      await answer(page, { "Email address": address, Password: ANOTHER }, "Sign in");
      await isRefused(page, tries < 5 ? /^The address or the password is wrong\.$/ : /so it is locked/);
    }
  }
  await answer(page, { Password: PASSWORD }, "Sign in");
  await isRefused(page, /so it is locked/);
  await checkBoth(page, "password-locked");
  await readMail(world, email, /locked for 30 minutes/);

  await press(button(page, "I forgot my password"));
  await answer(page, { Code: await emailedCode(email), ...twice(ANOTHER) }, "Change the password");
  await answer(page, { Password: ANOTHER }, "Sign in");
  await heading(page, email);
});

async function emailedCode(email) {
  return (await readMail(world, email, /^Reset your/)).match(/Your code is ([\d ]+)/)[1];
}

test("a password is reset with an emailed code, which signs every browser out", async (t) => {
  const email = "rigger@example.org";
  const earlier = await invited(t, email);
  const page = await visit(t, world, "/me", PHONE);
  await press(button(page, "Continue with email and password"));
  await answer(page, { "Email address": email }, "I forgot my password");
  await checkBoth(page, "reset");

  const code = await emailedCode(email);
  const mistyped = code.replace(/\d/, (digit) => (Number(digit) + 1) % 10);
  await answer(page, { Code: mistyped, ...twice(ANOTHER) }, "Change the password");
  await isRefused(page, /not the code in the latest email/);
  await answer(page, { Code: code, ...twice(PASSWORD) }, "Change the password");
  await isRefused(page, /used that password recently/);
  // The code is still in its field.
  await answer(page, twice(ANOTHER), "Change the password");
  await sees(page, "Your password is changed");
  await readMail(world, email, /Your password was changed/);

  await answer(page, { Password: PASSWORD }, "Sign in");
  await isRefused(page, /password is wrong/);
  await answer(page, { Password: ANOTHER }, "Sign in");
  await heading(page, email);
  await earlier.reload();
  assert.ok(await button(earlier, "Continue with email and password").isVisible());
});

test("a person changes their password, and stays signed in", async (t) => {
  const email = "painter@example.org";
  const page = await invited(t, email);
  await press(link(page, "Sign-in and security"));
  await press(button(page, "Change your password"));
  await checkBoth(page, "new-password");
  await answer(page, twice(ANOTHER), "Change the password");
  await heading(page, "Sign-in and security");
  await readMail(world, email, /Your password was changed/);
  await signOut(page);
  await givePassword(page, email, ANOTHER);
  await heading(page, email);
});
