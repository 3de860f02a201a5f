// Every page with something on it: light at desktop width, and dark at phone width.

import assert from "node:assert/strict";
import { test } from "node:test";
import { OWNER } from "@fieldpass/test-kit";
import { capture, check, demo, DESKTOP, PHONE, phoneOf, signIn } from "./support.js";

const world = demo();

async function populate({ admin }) {
  const lost = await phoneOf(world, "op1.north@example.com", "Tank farm 1");
  const others = [
    await phoneOf(world, "op2.north@example.com", "Boiler house 2"),
    await phoneOf(world, "op1.south@example.com", "Jetty", "south"),
  ];
  for (const phone of [lost, lost, ...others])
    await capture(phone, { gauge: "PG-4", bar: 4.2, note: "steady" });
  await admin.call("POST", `/devices/${lost.deviceId}/revoke`, { reason: "Lost: left on the bus" });
  for (const phone of [lost, ...others]) await phone.json("sync");
  const expires_at = new Date(Date.now() + 9 * 86_400_000).toISOString();
  const { person } = await admin.call("POST", "/grants", {
    email: "op2.north@example.com",
    app: "vault",
    role: "member",
    expires_at,
  });
  await admin.call("POST", "/api-tokens", {
    name: "SIEM",
    app: "console",
    abilities: ["audit:read"],
    expires_at,
  });
  const { items } = await admin.call("GET", "/quarantine");
  return {
    device: `devices/${lost.deviceId}`,
    person: `people/${person.id}`,
    capture: `held/${items[0].id}`,
  };
}

test("no page has a serious accessibility finding or is wider than the screen", async (t) => {
  const fixed =
    "devices enrol operators held people import apps apps/field apps/portal apps/portal/people apps/portal/tokens admins audit audit/feed matrix plants terms terms/tnc/1";
  const pages = {
    dashboard: "",
    search: "search?q=north",
    ...(await populate(world)),
    ...Object.fromEntries(fixed.split(" ").map((path) => [path.replaceAll("/", "-"), path])),
  };
  for (const screen of [DESKTOP, PHONE]) {
    const page = await signIn(t, world, OWNER, screen);
    for (const [name, path] of Object.entries(pages)) {
      assert.equal((await page.goto(`/console/${path}`)).status(), 200, name);
      await check(page, name);
    }
    assert.equal((await page.goto("/console/nothing")).status(), 404);
    await check(page, "not-found");
  }
});
