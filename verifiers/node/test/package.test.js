// The package as a user gets it.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { createVerifier } from "@fieldpass/verifier";
import { scopeOf, startDemo } from "./support.js";

const run = async (cwd, command, ...args) => (await promisify(execFile)(command, args, { cwd })).stdout;

// It never closes its verifier, so it ends only if the follower does not hold the process open.
const PROGRAM = `
import { createVerifier } from "@fieldpass/verifier";
import "@fieldpass/verifier/express";
import "@fieldpass/verifier/hono";
import "@fieldpass/verifier/next";

const verifier = createVerifier(JSON.parse(process.argv[2]));
// Each try waits two seconds for the first reading of the feed, which a busy machine may outlast.
const verify = (tries) =>
  verifier.verifySession(process.argv[3]).catch((refusal) => {
    if (refusal.code !== "hub_unavailable" || tries === 1) throw refusal;
    return verify(tries - 1);
  });
console.log((await verify(30)).email);
`;

test("the packed tarball installs into an empty project, with no framework, and verifies a token", async (t) => {
  const scope = scopeOf(t);
  const [demo, project] = [await startDemo(scope), scope.folder()];
  await run(join(import.meta.dirname, ".."), "npm", "pack", "--pack-destination", project);
  writeFileSync(join(project, "package.json"), "{}");
  writeFileSync(join(project, "main.mjs"), PROGRAM);
  await run(project, "sh", "-c", "npm install --prefer-offline --no-audit --no-fund ./*.tgz");

  const { email, token } = await demo.person();
  assert.equal(await run(project, "node", "main.mjs", JSON.stringify(demo.options()), token), `${email}\n`);
  assert.equal(
    await run(project, "node", "-p", 'typeof require("@fieldpass/verifier/express").protect'),
    "function\n",
  );
});

test("options that cannot work are refused at once", () => {
  const good = { issuer: "http://127.0.0.1:1", appId: "portal", serviceToken: "secret" };
  for (const slip of [
    { issuer: undefined },
    { issuer: "http://id.example.com" },
    { issuer: "http://127.0.0.1.example.com" },
    { issuer: "http://127.0.0.1:1/" },
    { appId: "" },
    { serviceToken: undefined },
    { serviceToken: "secret\n" },
    { serviceTokenStore: "" },
    { serviceTokenStore: { load() {} } },
    { publicUrl: "app.example.com" },
    { maxSilenceSeconds: NaN },
    { idleTimeout: 0 },
    { idleTimeout: "900" },
  ]) {
    const message = new RegExp(`^${Object.keys(slip)[0]} `);
    assert.throws(() => createVerifier({ ...good, ...slip }).close(), { name: "TypeError", message });
  }
});
