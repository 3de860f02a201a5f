// Asking for access, deciding, and being told.

import assert from "node:assert/strict";
import { test } from "node:test";
import { OWNER } from "@fieldpass/test-kit";
import {
  addApp,
  approve,
  button,
  check,
  claims,
  demo,
  DESKTOP,
  fill,
  go,
  idOf,
  isKeptOut,
  link,
  OP1,
  OP2,
  OP_SOUTH,
  PHONE,
  press,
  row,
  sees,
  send,
  signIn,
  submit,
} from "./support.js";

const world = demo();

async function ask(page, role, reason, more = {}) {
  await fill(page, { Role: { label: role }, Reason: reason, ...more });
  await press(button(page, "Send the request"));
}

test("a person asks for roles, and the app's admin rejects one and approves another", async (t) => {
  const appAdmin = "head.south@example.com";
  await addApp(world, "orders", "Orders", { viewer: [], buyer: [], payer: [] });
  await world.admin.call("POST", "/grants", {
    email: appAdmin,
    app: "console",
    role: "app_admin",
    for_app: "orders",
  });
  const own = await signIn(t, world, OP1, PHONE, "/me/access?app=orders");
  for (const role of ["viewer", "buyer", "payer"]) await ask(own, `${role} in Orders`, "Planning the outage");
  await sees(own, "has been sent to the app's admin");
  await check(own, "requests-asked");
  await press(button(row(own, "payer in Orders"), "Withdraw"));
  await isKeptOut(world, "orders", OP1);

  const page = await signIn(t, world, appAdmin);
  await press(link(page, "2 requests for you to decide"));
  await press(page.getByRole("link", { name: "buyer in Orders" }));
  await sees(page, "Planning the outage");
  await link(page, "Reject").click();
  await submit(page, { Reason: "Purchasing raises those" }, "Reject");
  await isKeptOut(world, "orders", OP1);
  await go(page, /Notices\s*3\s*new/);
  await press(page.getByRole("link", { name: "To approve: viewer in Orders" }));
  await link(page, "Approve").click();
  await submit(page, {}, "Approve");
  await sees(page, "None is waiting for you");
  await check(page, "requests-none");
  assert.deepEqual((await claims(world, "orders", OP1)).roles, ["viewer"]);

  await own.goto("/me");
  await press(link(own, "Requests and access (2 new)"));
  assert.match(await row(own, "Request rejected: buyer").innerText(), /New.*Purchasing raises those/s);
  await sees(own, "Request approved: viewer");
  await check(own, "requests-told");
  const { items } = await world.admin.call("GET", "/requests?app=orders");
  assert.deepEqual(
    items.map(({ status }) => status),
    ["withdrawn", "rejected", "approved"],
  );
});

test("roles in a Confidential app wait for the Head of ICT, whether given or imported", async (t) => {
  await addApp(world, "ledger", "Ledger", { reader: [] }, { tier: "confidential" });
  const page = await signIn(t, world, OWNER, DESKTOP, "/console/apps/ledger/people");
  await link(page, "Add a person").click();
  await submit(page, { "Email address": OP2 }, "Add");
  await sees(page, "This needs approval");
  await go(page, "Import");
  const buffer = Buffer.from(`email,app,role\n${OP_SOUTH},ledger,reader\n`);
  await page
    .getByLabel("CSV or XLSX file")
    .setInputFiles({ name: "ledger.csv", mimeType: "text/csv", buffer });
  await press(button(page, "Preview"));
  await sees(page, "Needs approval");
  await press(button(page, "Import 1 row"));
  await go(page, "Requests");
  await press(link(page, "All"));
  await press(page.getByRole("link", { name: `Ledger for ${OP2}` }));
  assert.equal(await link(page, "Approve").count(), 0);
  for (const email of [OP2, OP_SOUTH]) await isKeptOut(world, "ledger", email);

  for (const [email, title] of [
    [OP2, `Ledger for ${OP2}`],
    [OP_SOUTH, "from a file"],
  ]) {
    await approve(t, world, title);
    assert.equal((await claims(world, "ledger", email)).role, "reader");
  }
});

test("an app's own request climbs its chain, decided by people with no hub role", async (t) => {
  const service = await addApp(world, "yard", "Yard", { clerk: [], manager: [], director: [] });
  for (const [email, role] of [
    [OP1, "clerk"],
    [OP2, "manager"],
    [OP_SOUTH, "director"],
  ])
    await world.admin.call("POST", "/grants", { email, app: "yard", role });
  const page = await signIn(t, world, OWNER, DESKTOP, "/console/apps/yard/roles");
  await fill(page, { Levels: "equipment from 0 = manager\nequipment from 10,000 = director" });
  await press(button(page, "Save the settings"));
  const { id } = await send(`${world.hub.issuer}/api/v1/apps/yard/requests`, service, {
    chain: "equipment",
    summary: "A second crane",
    amount: 25_000,
    requester: await idOf(world, OP1),
  });
  for (const [email, status] of [
    [OP2, "pending"],
    [OP_SOUTH, "approved"],
  ]) {
    const own = await signIn(t, world, email, PHONE, "/me/access");
    await check(own, "requests-to-decide");
    await press(button(own.getByRole("form", { name: "A second crane" }), "Approve"));
    assert.equal((await world.admin.call("GET", `/requests/${id}`)).status, status);
  }
});

test("a manager's request for their own staff is approved at once", async (t) => {
  await addApp(world, "rota", "Rota", { viewer: [] });
  await world.admin.call("POST", "/chart", {
    positions: [
      { id: "lead", title: "Shift lead" },
      { id: "crew", title: "Crew", parent: "lead" },
    ],
    people: [
      { email: OP2, position: "lead" },
      { email: OP1, position: "crew" },
    ],
  });
  const page = await signIn(t, world, OP2, DESKTOP, "/me/access");
  await ask(page, "viewer in Rota", "Covering nights", { "For one of your staff": OP_SOUTH });
  await page.getByRole("alert").waitFor();
  await isKeptOut(world, "rota", OP_SOUTH);
  await fill(page, { "For one of your staff": OP1 });
  await press(button(page, "Send the request"));
  await sees(page, "The request is approved");
  assert.equal((await claims(world, "rota", OP1)).role, "viewer");
});
