// Text messages, sent to a stand-in for Twilio. Not on the demo, which takes no settings for them.

import assert from "node:assert/strict";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { OWNER, startCompany } from "@fieldpass/test-kit";
import { addFirstApp, answer, heading } from "./accounts.js";
import { button, checkBoth, press, sees, using, visit } from "./support.js";

const NUMBER = "+12025550142";
const texts = [];

const world = using(async (scope) => {
  const twilio = await scope.listen(async (request, response) => {
    texts.push(new URLSearchParams(await text(request)));
    response.writeHead(201, { "Content-Type": "application/json" }).end("{}");
  });
  return startCompany(
    scope,
    `[sms]\napi_url = "${twilio.url}"\naccount_sid = "AC1"\nauth_token = "stand-in"\nfrom = "Fieldpass"\n`,
  );
});

/** The hub sends the text before it answers with the page that asks for its code. */
function textedCode() {
  const message = texts.pop();
  assert.equal(message.get("To"), NUMBER);
  return message.get("Body").match(/\d+/)[0];
}

test("a phone number is verified, and a code texted to it then stands in for the app", async (t) => {
  await world.admin.call("PUT", "/security", { factors: true, sms_fallback: true });
  world.entra.atKeyboard = OWNER;
  const page = await visit(t, world, "/console");
  await page.goto("/me/security");
  await press(button(page, "Add a passkey or an app"));
  await addFirstApp(page);
  await press(button(page, "Verify a phone number"));
  await answer(page, { "Your own mobile number": NUMBER }, "Text me a code");
  await checkBoth(page, "phone-number");
  await answer(page, { "Code from the text": textedCode() }, "Verify");
  await sees(page, "ending in");

  const later = await visit(t, world, "/console");
  await press(later.getByRole("button", { name: "Text a code to the number" }));
  await checkBoth(later, "factor-texted");
  await answer(later, { "Code from the text": textedCode() }, "Confirm");
  await heading(later, "Dashboard");
});
