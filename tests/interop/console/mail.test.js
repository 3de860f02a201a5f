// Email that the mail server does not take.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { demoWithMail, heading } from "./accounts.js";
import { button, checkBoth, fill, link, press, row, signIn } from "./support.js";

const world = demoWithMail();

const REFUSED = [
  [
    "Aina Rahman",
    "aina@exmaple.com",
    550,
    "5.1.1 <aina@exmaple.com>: Recipient address rejected: User unknown",
  ],
  [
    "Ben Okafor",
    "ben@example.com",
    550,
    "5.7.30 Basic authentication is not supported for Client Submission.",
  ],
  [
    "Chen Wei",
    "chen@example.com",
    554,
    "5.2.0 STOREDRV.Submission.Exception:SubmissionQuotaExceededException",
  ],
];

test("IT goes from the dashboard to the email that was not sent, and on to the person", async (t) => {
  for (const [name, email, responseCode, reply] of REFUSED) {
    world.refusals.set(email, Object.assign(new Error(reply), { responseCode }));
    const { id } = await world.admin.call("POST", "/users", { name, email });
    await world.admin.call("POST", `/users/${id}/invite`);
  }
  await eventually(async () => assert.equal((await world.admin.call("GET", "/unsent-mail")).items.length, 3));

  const page = await signIn(t, world, "it@example.com");
  await checkBoth(page, "dashboard-with-unsent-mail");
  await press(link(page, "3 emails not sent"));
  assert.match(await row(page, "Aina Rahman").innerText(), /Failed.*User unknown/s);
  assert.match(await row(page, "Ben Okafor").innerText(), /Retrying.*Next try.*mail\.oauth/s);
  assert.match(await row(page, "Chen Wei").innerText(), /Delayed/);
  await checkBoth(page, "unsent-mail");

  await fill(page, { Status: { label: "Failed" } });
  await press(button(page, "Filter"));
  assert.equal(await row(page, "Invitation").count(), 1);
  await press(link(page, "Aina Rahman"));
  await heading(page, "Aina Rahman");
});
