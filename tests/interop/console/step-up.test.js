// Not on the demo, whose provider vouches for a second factor at every sign-in. This one never does.

import assert from "node:assert/strict";
import { test } from "node:test";
import { OWNER, startCompany } from "@fieldpass/test-kit";
import { addFirstApp, answer, giveCode, heading } from "./accounts.js";
import { button, checkBoth, go, link, press, submit, using, visit } from "./support.js";

const world = using(startCompany);

test("off-boarding waits for a second factor in another tab, and the same form then goes through", async (t) => {
  const person = await world.admin.addPerson([]);
  const isActive = async () => (await world.admin.call("GET", `/users/${person.id}`)).active;
  world.entra.atKeyboard = OWNER;
  const earlier = await visit(t, world, "/console");
  await go(earlier, "Security");
  await answer(earlier, { "People may add second factors": true, "Risky console actions": true }, "Save");
  await earlier.goto("/me/security");
  await press(button(earlier, "Add a passkey or an app"));
  const { app } = await addFirstApp(earlier);

  // So that the next sign-in is not asked for the factor, and has none to show.
  await earlier.goto("/console/security");
  await answer(earlier, { "Trusted networks": "127.0.0.0/8" }, "Save");

  const page = await visit(t, world, `/console/people/${person.id}`);
  await link(page, "Off-board").click();
  await submit(page, { Reason: "left the company" }, "Off-board");
  const dialog = page.getByRole("dialog");
  assert.match(await dialog.getByRole("alert").innerText(), /needs a second factor.*Nothing was changed/);
  assert.equal(await dialog.getByLabel("Reason").inputValue(), "left the company");
  assert.equal(await isActive(), true);
  await checkBoth(page, "step-up-asked");

  const [tab] = await Promise.all([
    page.context().waitForEvent("page"),
    link(dialog, "Confirm that it is you").click(),
  ]);
  await heading(tab, "Confirm that it is you");
  await giveCode(tab, app.nextCode());
  await heading(tab, "That is confirmed");
  await checkBoth(tab, "step-up-confirmed");
  await tab.close();

  await submit(page, {}, "Off-board");
  await link(page, "Bring back").waitFor();
  assert.equal(await isActive(), false);
});
