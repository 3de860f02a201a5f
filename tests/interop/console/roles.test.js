// An app's roles: presets, modules, and extra roles that hold in one place for a time.

import assert from "node:assert/strict";
import { test } from "node:test";
import { OWNER } from "@fieldpass/test-kit";
import {
  addApp,
  button,
  check,
  claims,
  demo,
  DESKTOP,
  fill,
  go,
  idOf,
  inDays,
  isKeptOut,
  link,
  OP1,
  OP2,
  PHONE,
  press,
  sees,
  signIn,
  submit,
} from "./support.js";

const world = demo();

test("a preset goes into a module, whose roles give nothing while it is off", async (t) => {
  await addApp(world, "works", "Works", { admin: [] });
  const page = await signIn(t, world, OWNER);
  await go(page, "Apps");
  await press(link(page, "Works"));
  await press(link(page, "Roles"));
  await link(page, "Add a preset").click();
  await submit(page, { Preset: { label: "Five generic roles" } }, "Add");
  assert.match(await page.getByRole("dialog").getByRole("alert").innerText(), /in a module/);
  await check(page, "roles-preset-refused");
  await submit(page, { "In a module": "hr" }, "Add");
  await page.getByText("hr:viewer").first().click();
  assert.equal(await page.locator("details[open] .permissions").innerText(), "hr:read:data");
  await check(page, "roles-preset");

  await press(link(page.getByRole("main"), "People"));
  await link(page, "Add a person").click();
  await submit(page, { "Email address": OP1, Role: { label: "hr:viewer in Works" } }, "Add");
  const { role, permissions, modules } = await claims(world, "works", OP1);
  assert.deepEqual([role, permissions, modules], ["hr:viewer", ["hr:read:data"], ["hr"]]);

  await press(link(page, "Roles"));
  await fill(page, { Modules: "hr = Human resources", "Switch hr off": true });
  await press(button(page, "Save the settings"));
  await sees(page, "Module off");
  await isKeptOut(world, "works", OP1);
  await fill(page, { "Switch Human resources off": false });
  await press(button(page, "Save the settings"));
  assert.equal((await claims(world, "works", OP1)).role, "hr:viewer");
});

test("saving the roles page as it is shown changes nothing", async (t) => {
  await addApp(
    world,
    "fleet",
    "Fleet",
    { driver: ["costs:read"], mechanic: [] },
    {
      permission_tiers: { "costs:read": "confidential" },
      emergency: { role: "mechanic", open_to: ["driver"], seconds: 5400 },
    },
  );
  await world.admin.call("POST", "/apps/fleet/presets", { preset: "logistics", module: "yard" });
  const before = await world.admin.call("GET", "/apps/fleet");
  const page = await signIn(t, world, OWNER, DESKTOP, "/console/apps/fleet/roles");
  await press(button(page, "Save the settings"));
  await sees(page, "The settings are saved");
  assert.deepEqual(await world.admin.call("GET", "/apps/fleet"), before);
});

test("extra roles hold in a project or a country, and end", async (t) => {
  await addApp(world, "orders", "Orders", {
    viewer: ["orders:read"],
    buyer: ["orders:raise"],
    payer: ["orders:pay"],
  });
  const person = await idOf(world, OP2);
  const page = await signIn(t, world, OWNER, PHONE, `/console/people/${person}`);
  await link(page, "Give a role").click();
  await submit(page, { Role: { label: "viewer in Orders" } }, "Give the role");
  const end = inDays(10);
  for (const [role, place] of [
    ["buyer", { Project: "dam" }],
    ["payer", { Country: "MY" }],
  ]) {
    await link(page, "Give a role").click();
    await page.getByText("In a project or a country instead").click();
    await submit(page, { Role: { label: `${role} in Orders` }, ...place, Ends: end }, "Give the role");
  }
  await sees(page, "buyer in project dam, until");
  const said = await claims(world, "orders", OP2);
  assert.deepEqual([said.role, said.countries], ["viewer", ["MY"]]);
  assert.deepEqual(said.atProject.dam.permissions, ["orders:raise", "orders:read"]);
  const { items } = await world.admin.call("GET", `/users/${person}/grants`);
  assert.equal(Date.parse(items.find(({ role }) => role === "payer").expires_at), Date.parse(end));
});

test("a Google account is given a role only with an end", async (t) => {
  const person = await idOf(world, "staff@example.org");
  const page = await signIn(t, world, OWNER, DESKTOP, `/console/people/${person}`);
  await link(page, "Give a role").click();
  await submit(
    page,
    { Role: { label: "member in Portal" }, Plant: { label: "North plant" } },
    "Give the role",
  );
  assert.match(await page.getByRole("dialog").getByRole("alert").innerText(), /needs an end date/);
  const end = inDays(30);
  await submit(page, { Ends: end }, "Give the role");
  const { items } = await world.admin.call("GET", `/users/${person}/grants`);
  assert.equal(Date.parse(items.find(({ plant }) => plant === "north").expires_at), Date.parse(end));
});
