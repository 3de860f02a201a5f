// What a person has outside the browser (a mailbox, an authenticator app, a passkey), and the steps that use them.

import assert from "node:assert/strict";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { eventually } from "@fieldpass/test-kit";
import { TOTP } from "otpauth";
import PostalMime from "postal-mime";
import { SMTPServer } from "smtp-server";
import { button, fill, link, press, startDemo, using, visit } from "./support.js";

export const PASSWORD = "Seven gauges, 2 pumps";

/** A demo hub that can have passkeys, and sends its mail to a local SMTP server. */
export const demoWithMail = (env = {}) =>
  using(async (scope) => {
    const unread = [];
    /** The error to answer for a recipient, by address. */
    const refusals = new Map();
    const smtp = new SMTPServer({
      disabledCommands: ["AUTH", "STARTTLS"],
      disableReverseLookup: true,
      onRcptTo({ address }, _session, done) {
        done(refusals.get(address));
      },
      onData(stream, { envelope }, done) {
        const keep = async () => {
          const { subject, text } = await PostalMime.parse(await buffer(stream));
          unread.push(...envelope.rcptTo.map(({ address }) => ({ to: address, subject, text })));
        };
        keep().then(() => done(), done);
      },
    });
    // The hub may be stopped in the middle of a message.
    smtp.on("error", () => undefined);
    const listener = smtp.listen(0, "127.0.0.1");
    await once(listener, "listening");
    scope.defer(() => new Promise((done) => smtp.close(done)));
    const settings = {
      FIELDPASS_MAIL__HOST: "127.0.0.1",
      FIELDPASS_MAIL__PORT: String(listener.address().port),
      FIELDPASS_MAIL__SECURITY: "none",
      FIELDPASS_MAIL__FROM: "hub@example.com",
    };
    return { unread, refusals, ...(await startDemo(scope, { ...settings, ...env }, "localhost")) };
  });

/** Waits for a message that has not been read yet, and gives its text. */
export const readMail = ({ unread }, to, subject) =>
  eventually(() => {
    const at = unread.findIndex((mail) => mail.to === to && subject.test(mail.subject));
    assert.ok(at >= 0, `${to} has no ${subject} among ${JSON.stringify(unread)}`);
    return unread.splice(at, 1)[0].text;
  });

export const emailedLink = async (world, to, subject) =>
  (await readMail(world, to, subject)).match(/^http\S+/m)[0];

export const heading = (page, name) => page.getByRole("heading", { level: 1, name, exact: true }).waitFor();

export async function answer(page, fields, verb) {
  await fill(page, fields);
  await press(button(page, verb));
}

/** The page's alert is already there, since `press` has waited for the page. */
export const isRefused = async (page, words) =>
  assert.match(await page.getByRole("alert").innerText(), words);

export const twice = (password) => ({ "New password": password, "The same again": password });

/** Registers someone new with a local account, who accepts the invitation. Their own page is then open. */
export async function newcomer(t, world, email, screen) {
  await world.admin.call("POST", "/users", { email, provider: "local" });
  const page = await visit(t, world, await emailedLink(world, email, /^Join/), screen);
  await answer(page, twice(PASSWORD), "Set the password");
  return page;
}

/** From the page that offers the providers. */
export async function givePassword(page, email, password = PASSWORD) {
  await press(button(page, "Continue with email and password"));
  await answer(page, { "Email address": email, Password: password }, "Sign in");
}

export async function signOut(page) {
  await page.goto("/me");
  await press(button(page, "Sign out of this browser"));
  await press(link(page, "Sign in to your own page"));
}

/** An authenticator app, set up from the key that the page shows. */
export async function appFrom(page) {
  const totp = new TOTP({ secret: (await page.locator("#key").innerText()).replaceAll(" ", "") });
  let used = 0;
  return {
    key: totp.secret.base32,
    /** The hub takes each step's code once, and takes the next step's early. So two codes need no wait, but three may. */
    nextCode() {
      used = Math.max(used + 1, totp.counter());
      return totp.generate({ timestamp: used * totp.period * 1000 });
    },
  };
}

/** On the page that follows a person's first factor. */
export async function keepBackupCodes(page) {
  await heading(page, "Your backup codes");
  const codes = await page.getByRole("listitem").allInnerTexts();
  assert.equal(new Set(codes).size, 10);
  await press(button(page, "I have kept them").or(link(page, "I have kept them")));
  return codes;
}

/** On the page that asks for a person's first factor. */
export async function addFirstApp(page) {
  await heading(page, "Add a second factor");
  const app = await appFrom(page);
  await answer(page, { "The code that the app shows": app.nextCode() }, "Add the app");
  return { app, codes: await keepBackupCodes(page) };
}

export const giveCode = (page, code) => answer(page, { "(Code from your|A backup code)": code }, "Confirm");

/** Chromium's virtual authenticator, as a laptop's fingerprint reader. */
export async function addAuthenticator(page) {
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("WebAuthn.enable");
  const { authenticatorId } = await devtools.send("WebAuthn.addVirtualAuthenticator", {
    options: {
      protocol: "ctap2",
      transport: "internal",
      hasResidentKey: true,
      hasUserVerification: true,
      isUserVerified: true,
    },
  });
  const send = (command, more) => devtools.send(`WebAuthn.${command}`, { authenticatorId, ...more });
  return {
    passkeys: async () => (await send("getCredentials")).credentials,
    recognises: (isUserVerified) => send("setUserVerified", { isUserVerified }),
  };
}
