// The package as a user gets it.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { eventually, ROOT } from "@fieldpass/test-kit";
import { useSite } from "../support/site.js";
import { writeHarness } from "../support/tabs.js";

const run = (cwd, command, ...args) => promisify(execFile)(command, args, { cwd });
const [, EXAMPLE] = /```js\n(.*?)```/s.exec(readFileSync(join(ROOT, "web/agent/README.md"), "utf8"));
let project;

const site = useSite({
  async fill(folder) {
    project = site.scope.folder();
    await run(join(ROOT, "web/agent"), "npm", "pack", "--pack-destination", project);
    writeFileSync(join(project, "package.json"), '{"type": "module"}');
    await run(project, "sh", "-c", "npm install --prefer-offline --no-audit --no-fund ./*.tgz");
    await writeHarness(
      folder,
      `${EXAMPLE}; Object.assign(window, { agent, enrol, signIn, record });`,
      project,
    );
  },
});

test("the README's example runs from the tarball in an empty project", async (t) => {
  const page = await (await site.context(t)).newPage();
  await page.goto(site.app);
  const device = await page.evaluate((link) => window.enrol(link), await site.link());
  await page.evaluate(() => void window.signIn());
  await page.getByRole("button", { name: /op1\.north/ }).click();
  await page.getByRole("button", { name: /accept/i }).click();
  await page.waitForFunction(() => location.pathname === "/app/" && window.record);
  await page.evaluate(() => window.record(101.3));
  await eventually(async () =>
    assert.deepEqual((await site.delivered(device))[0].payload, { pressure_kpa: 101.3 }),
  );
});

test("a project that does not opt in to policies neither installs nor bundles Cedar", () => {
  assert.equal(existsSync(join(project, "node_modules/@cedar-policy/cedar-wasm")), false);
  assert.doesNotMatch(readFileSync(join(site.folder, "main.js"), "utf8"), /cedar_wasm|IsAuthorized/);
});

test("its types check in a strict project, and outside a browser it says what is missing", async () => {
  const program = `import { Agent, type Status } from "@fieldpass/agent";
    import { syncInBackground } from "@fieldpass/agent/worker";
    export const later = [syncInBackground, (): Promise<Status> => new Agent().status()];
    try { new Agent(); } catch (error) { console.log(String(error)); }`;
  writeFileSync(join(project, "main.ts"), program);
  await run(project, join(ROOT, "node_modules/.bin/tsc"), "--strict", "--module", "nodenext", "main.ts");
  assert.match(
    (await run(project, "node", "main.js")).stdout,
    /AgentError: Fieldpass needs a browser with .*indexedDB/,
  );
});
