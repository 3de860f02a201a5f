// Attributes of people, and an app's policies over them.

import assert from "node:assert/strict";
import { test } from "node:test";
import { OWNER } from "@fieldpass/test-kit";
import {
  addApp,
  button,
  check,
  demo,
  fill,
  go,
  link,
  OP1,
  press,
  row,
  sees,
  send,
  signIn,
  submit,
} from "./support.js";

const world = demo();

const POLICIES = `@id("roles")
permit (principal, action, resource);

@id("own-sites")
forbid (principal, action, resource)
unless { principal.sites.contains(resource.site) };`;

test("a policy over an attribute is corrected, tried and saved, and then decides for the app", async (t) => {
  const service = await addApp(world, "orders", "Orders", { fitter: ["orders:close"] });
  const { person } = await world.admin.call("POST", "/grants", { email: OP1, app: "orders", role: "fitter" });
  const allows = async (site) => {
    const question = { user: person.id, action: "orders:close", resource: { site } };
    return (await send(`${world.hub.issuer}/api/v1/apps/orders/decisions`, service, question)).allowed;
  };
  const page = await signIn(t, world, OWNER);
  const setSites = async (sites) => {
    await page.goto(`/console/people/${person.id}`);
    await link(page, "Change attributes").click();
    await submit(page, { sites }, "Save");
  };
  await go(page, "Governance");
  await check(page, "governance-empty");
  await link(page, "Add an attribute").click();
  await submit(page, { Name: "sites", Type: { label: "Set of texts" } }, "Add");
  await setSites("north, east");

  await page.goto("/console/apps/orders/policies");
  await check(page, "policies-empty");
  const misspelt = POLICIES.replace("principal.sites", "principal.sits");
  await fill(page, { "Policies, in Cedar": misspelt, "Facts about the resource": "site = text" });
  await press(button(page, "Save the policies"));
  assert.match(await page.getByRole("alert").innerText(), /line 6/);
  assert.equal(await page.getByLabel("Policies, in Cedar").inputValue(), misspelt);
  await check(page, "policies-refused");

  await fill(page, {
    "Policies, in Cedar": POLICIES,
    "Person's address": OP1,
    Resource: '{"site": "south"}',
  });
  await Promise.all([page.waitForEvent("load"), page.getByLabel("Person's address").press("Enter")]);
  assert.match(await page.locator("[role=status]:focus").innerText(), /Not allowed.*own-sites/s);
  await check(page, "policies-tried");
  await fill(page, { Resource: '{"site": "east"}' });
  await press(button(page, "Try it"));
  assert.match(await page.getByRole("status").innerText(), /^Allowed/);
  assert.equal((await world.admin.call("GET", "/apps/orders/policies")).text, "");

  await press(button(page, "Save the policies"));
  await sees(page, "The policies are saved");
  assert.deepEqual([await allows("east"), await allows("south")], [true, false]);
  await setSites("south");
  assert.deepEqual([await allows("east"), await allows("south")], [false, true]);

  await go(page, "Governance");
  await press(button(row(page, "sites"), "Remove"));
  assert.match(await page.getByRole("alert").innerText(), /policies of orders/i);
  await link(page, "Add an attribute").click();
  await submit(page, { Name: "skills" }, "Add");
  await press(button(row(page, "skills"), "Remove"));
  assert.deepEqual((await world.admin.call("GET", "/governance")).attributes, { sites: "set" });
});
