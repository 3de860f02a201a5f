// Setting SCIM up from the console alone, and giving a directory's group a role.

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
  go,
  isKeptOut,
  link,
  press,
  sees,
  send,
  signIn,
  submit,
} from "./support.js";

const world = demo();

test("a SCIM token is approved and collected, and a group that it sends is given a role", async (t) => {
  await addApp(world, "rota", "Rota", { viewer: ["shifts:read"] });
  const page = await signIn(t, world, OWNER);
  await go(page, "Groups");
  await sees(page, "No groups yet");
  await check(page, "scim-no-groups");
  await press(link(page, "Set up SCIM"));
  const address = await page.getByLabel("The SCIM address").inputValue();
  await press(button(page, "Ask for a SCIM token"));
  await sees(page, "The token needs approval");
  assert.equal(await button(page, "Collect").count(), 0);
  await approve(t, world, "API token “SCIM”");

  await go(page, "Notices");
  await press(page.getByRole("link", { name: "Request approved" }));
  await check(page, "scim-approved");
  await press(button(page, "Collect"));
  const token = await page.getByLabel("The secret").inputValue();
  const scim = (path, body, method) => send(address + path, token, body, method);
  const email = "starter@example.com";
  const starter = await scim("/Users", { userName: email, displayName: "New starter", active: true });
  await scim("/Groups", { displayName: "Night shift", members: [{ value: starter.id }] });
  await isKeptOut(world, "rota", email);

  await go(page, "Groups");
  await press(link(page, "Night shift"));
  await link(page, "Add a role").click();
  await submit(page, { Role: { label: "viewer in Rota" } }, "Add");
  assert.deepEqual((await claims(world, "rota", email)).permissions, ["shifts:read"]);
  await press(link(page, "New starter"));
  await sees(page, "From the group Night shift");

  await scim(
    `/Users/${starter.id}`,
    {
      schemas: ["urn:ietf:params:scim:api:messages:2.0:PatchOp"],
      Operations: [{ op: "Replace", path: "active", value: "False" }],
    },
    "PATCH",
  );
  await press(link(page, "New starter"));
  await sees(page, "They cannot sign in to anything");
  await isKeptOut(world, "rota", email, "account_disabled");
});
