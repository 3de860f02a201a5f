// Chromium on the console of a demo hub. Set SCREENSHOTS to a folder to keep a picture of each page checked.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { after, before } from "node:test";
import { Admin, Hub, Phone, Scope } from "@fieldpass/test-kit";
import axe from "axe-core";
import { chromium } from "playwright-core";

export const DESKTOP = { viewport: { width: 1280, height: 800 }, colorScheme: "light" };
export const PHONE = { viewport: { width: 390, height: 800 }, colorScheme: "dark" };

/** The members are there once the file's tests start. */
export function demo() {
  const world = { scope: new Scope() };
  before(async () => {
    const executablePath = execFileSync("sh", ["-c", "command -v chromium || command -v chromium-browser"])
      .toString()
      .trim();
    [world.hub, world.browser] = await Promise.all([
      Hub.demo(world.scope),
      chromium.launch({ executablePath }),
    ]);
    world.scope.defer(() => world.browser.close());
    world.admin = await Admin.signIn(world.hub.issuer);
  });
  after(() => world.scope.close());
  return world;
}

/** The test fails if the page throws, or breaks its content security policy. */
export async function signIn(t, { hub, browser }, email, options = DESKTOP) {
  const context = await browser.newContext({
    baseURL: hub.issuer,
    timezoneId: "Asia/Kuala_Lumpur",
    ...options,
  });
  context.setDefaultTimeout(60_000);
  const [page, faults] = [await context.newPage(), []];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => /Content Security Policy/i.test(line.text()) && faults.push(line.text()));
  page.on("dialog", (dialog) => dialog.accept());
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto("/console");
  await page.locator(`button[value="${email}"]`).click();
  const accept = button(page, "Accept and continue");
  await accept.or(page.getByRole("heading", { name: "Dashboard" })).waitFor();
  if (await accept.isVisible()) await accept.click();
  await page.waitForURL("/console");
  return page;
}

export const button = (page, name) => page.getByRole("button", { name, exact: true });
export const link = (page, name) => page.getByRole("link", { name, exact: true });
export const sees = (page, text) =>
  page.getByRole("main").getByText(text).filter({ visible: true }).first().waitFor();

export async function go(page, name) {
  // Not by whether the button shows: it does on any page whose styles have yet to load.
  await page.waitForLoadState();
  if (page.viewportSize().width === PHONE.viewport.width) await button(page, "Menu").click();
  await link(page.getByRole("navigation", { name: "Console" }), name).click();
}

/** Fills in the open dialog's fields by their labels, and presses its button. */
export async function submit(page, fields, verb) {
  const dialog = page.getByRole("dialog");
  for (const [label, value] of Object.entries(fields)) {
    const field = dialog.getByLabel(new RegExp(`^\\s*${label}`));
    await (value.label ? field.selectOption(value) : field.fill(value));
  }
  await button(dialog, verb).click();
}

/** No serious accessibility finding, and nothing wider than the screen. */
export async function check(page, name) {
  await page.waitForLoadState();
  const { width } = page.viewportSize();
  if (process.env.SCREENSHOTS) {
    const fullPage = !(await page.getByRole("dialog").isVisible());
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${width}.png`), fullPage });
  }
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => window.axe.run({ resultTypes: ["violations"] }));
  const serious = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
  assert.deepEqual(
    serious.map(({ id, nodes }) => `${name}: ${id}: ${nodes[0].html}`),
    [],
  );
  assert.ok(
    (await page.evaluate(() => document.documentElement.scrollWidth)) <= width,
    `${name} is too wide`,
  );
}

export async function phoneOf({ scope, admin }, operator, label, plant = "north") {
  const { link } = await admin.call("POST", "/enrollments", { app: "field", plant, label });
  const phone = await Phone.enrolWith(scope, link);
  await phone.signIn(operator);
  return phone;
}

export async function capture(phone, payload, ...more) {
  assert.equal(await phone.capture(payload, ...more), 0);
}
