// Why someone has access, separation of duties, reviews, idle accounts and emergency access.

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
  ICT,
  idOf,
  isKeptOut,
  link,
  OP1,
  OP2,
  OP_SOUTH,
  PHONE,
  postAs,
  press,
  row,
  sees,
  signIn,
  submit,
} from "./support.js";

const world = demo();

const grant = (email, app, role) => world.admin.call("POST", "/grants", { email, app, role });

test("an auditor traces a role to its position, its template and its approver", async (t) => {
  const [{ admin }, auditor] = [world, "gceo@example.com"];
  await grant(auditor, "console", "auditor");
  await admin.call("POST", "/chart", {
    positions: [
      { id: "top", title: "Director" },
      { id: "crew", title: "Fitter", parent: "top" },
    ],
    people: [{ email: OP_SOUTH, position: "crew" }],
  });
  const request = await admin.call("PUT", "/templates", {
    holder: "position",
    holder_id: "top",
    app: "vault",
    roles: [{ role: "member" }],
  });
  await postAs(world, "console", ICT, `/admin/requests/${request.id}/approve`);

  const page = await signIn(t, world, auditor);
  await go(page, "Org chart");
  await press(link(page, "Fitter"));
  await press(link(page, "Operator 1, South"));
  const { roles } = await admin.call("GET", `/users/${await idOf(world, OP_SOUTH)}/access`);
  const { why } = roles.find(({ app }) => app === "vault");
  assert.match(why, /position Fitter.*IT Owner set for Director.*Approved by Head of ICT/);
  await sees(page, why);
  assert.equal(await page.getByRole("main").getByRole("button").count(), 0);
  await press(link(page, "The request"));
  assert.match(await row(page, "Head of ICT").innerText(), /Approved/);
});

test("a separation rule lists who breaks it, and refuses the second role from then on", async (t) => {
  await addApp(world, "orders", "Orders", { buyer: [], payer: [] });
  for (const role of ["buyer", "payer"]) await grant(OP1, "orders", role);
  const page = await signIn(t, world, OWNER, DESKTOP, "/console/governance");
  await link(page, "Add a rule").click();
  await submit(
    page,
    {
      Name: "Four eyes",
      "One role": { label: "buyer in Orders" },
      "Other role": { label: "payer in Orders" },
    },
    "Add",
  );
  await sees(page, "1 conflict to resolve");
  await press(link(page, "Operator 1, North"));
  await press(button(row(page, "Orders: payer"), "Remove"));
  assert.deepEqual((await world.admin.call("GET", "/governance/conflicts")).items, []);

  await press(link(page, "Operator 1, North"));
  await link(page, "Give a role").click();
  await submit(page, { Role: { label: "payer in Orders" } }, "Give the role");
  assert.match(await page.getByRole("dialog").getByRole("alert").innerText(), /Four eyes/);
  assert.deepEqual((await claims(world, "orders", OP1)).roles, ["buyer"]);

  await page.goto("/console/governance");
  await press(button(row(page, "Four eyes"), "Remove"));
  assert.deepEqual((await world.admin.call("GET", "/governance")).separations, []);
});

test("a review revokes one role, keeps the rest and is signed off", async (t) => {
  await addApp(world, "stores", "Stores", { clerk: [] });
  for (const email of [OP1, OP_SOUTH, OP2]) await grant(email, "stores", "clerk");
  const page = await signIn(t, world, OWNER);
  await go(page, "Access reviews");
  await check(page, "reviews-empty");
  await link(page, "Start a review").click();
  await submit(page, { App: { label: "Stores" } }, "Start");
  const id = new URL(page.url()).pathname.split("/").at(-1);
  assert.equal(await link(page, "Sign off").count(), 0);
  await press(button(row(page, OP_SOUTH), "Revoke"));
  await isKeptOut(world, "stores", OP_SOUTH);

  // The keyboard carries on from the row that was decided.
  await press(button(row(page, OP1), "Keep"));
  await page.keyboard.press("Tab");
  assert.equal(await page.locator(":focus").innerText(), "Operator 1, North");
  await link(page, "Keep the rest").click();
  await submit(page, {}, "Keep them");
  await link(page, "Sign off").click();
  await submit(page, { Remark: "First quarter" }, "Sign off");
  await check(page, "reviews-signed");
  const { signed_by, revoked, undecided, remark } = await world.admin.call("GET", `/reviews/${id}`);
  assert.deepEqual([signed_by, revoked, undecided, remark], [OWNER, 1, 0, "First quarter"]);
  assert.equal((await claims(world, "stores", OP2)).role, "clerk");
});

test("the idle time is checked, saved and turned off", async (t) => {
  const page = await signIn(t, world, OWNER, DESKTOP, "/console/governance");
  const save = async (days) => {
    await fill(page, { "Disable after idle days": days });
    await press(button(page, "Save"));
    return (await world.admin.call("GET", "/governance")).idle_days ?? null;
  };
  assert.equal(await save("1"), null);
  assert.match(await page.getByRole("alert").innerText(), /from 30 to 730 days/);
  assert.equal(await save("45"), 45);
  assert.equal(await page.getByLabel("Disable after idle days").inputValue(), "45");
  assert.equal(await save(""), null);
});

test("emergency access is set up, taken on a justification, and ended by its review", async (t) => {
  await addApp(world, "pumps", "Pumps", { fitter: [], responder: ["valves:open"] });
  await grant(OP2, "pumps", "fitter");
  const page = await signIn(t, world, OWNER, DESKTOP, "/console/apps/pumps/roles");
  await fill(page, {
    "Emergency role": { label: "responder" },
    "Emergency access lasts": "2 hours",
    fitter: true,
  });
  await press(button(page, "Save the settings"));

  const own = await signIn(t, world, OP2, PHONE, "/me/access");
  const take = async (justification) => {
    await fill(own, { "What is the emergency": justification });
    await press(button(own, "Take emergency access"));
  };
  await take("pump");
  await own.getByRole("alert").waitFor();
  await take("The main pump has failed");
  await sees(own, "You have emergency access until");
  await check(own, "emergency-taken");
  const { emergency, permissions } = await claims(world, "pumps", OP2);
  assert.deepEqual([emergency, permissions], [true, ["valves:open"]]);

  await go(page, "Notices");
  await press(page.getByRole("link", { name: "To review: Emergency access" }));
  await sees(page, "The main pump has failed");
  await check(page, "emergency-review");
  await link(page, "Reject").click();
  await submit(page, { Reason: "It was a drill" }, "Reject");
  assert.deepEqual((await claims(world, "pumps", OP2)).roles, ["fitter"]);
});
