// Tokens for people with roles in many places: from a real hub, in this verifier and in the first release's.

import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { deflateRawSync } from "node:zlib";
import { eventually, incompressibleIds, ROOT, signIn } from "@fieldpass/test-kit";
import { createRemoteJWKSet, decodeProtectedHeader, jwtVerify } from "jose";
import ts from "typescript";
import { caughtUp, refusal, scopeUntil, startDemo, startStandIn } from "./support.js";

const RELEASE = "4eb8fcb6df8e04fb10b54f2984baad4d73436168";
const VALIDATE = "/api/v1/tokens/validate";
const APPROVE = { permissions: ["approve:work-orders"] };

const scope = scopeUntil(after);
let demo, verifier;
/** By form: a site manager at `north`, who is an inventory manager at each of many `places`. */
const holders = {};

async function holder(kind, places) {
  const person = await demo.admin.addPerson([{ app: "work", role: "site-manager", plant: "north" }]);
  await demo.admin.grantAt(person, { app: "work", role: "inventory-manager" }, kind, places);
  const tokens = await signIn(await demo.client("work"), { provider: "entra", login_hint: person.email });
  return { person, token: tokens.access_token, elsewhere: { [kind]: places.at(-1) } };
}

before(async () => {
  demo = await startDemo(scope);
  await demo.addApp("work");
  await demo.admin.call("POST", "/apps/work/presets", { preset: "maintenance" });
  const plants = Array.from({ length: 70 }, (_, number) => `plant-${number}`);
  for (const id of plants) await demo.admin.call("POST", "/plants", { id, name: id });
  holders.plain = await holder("plant", plants.slice(0, 1));
  holders.packed = await holder("plant", plants);
  holders.reference = await holder("project", incompressibleIds(80));
  verifier = await demo.verifier({ appId: "work" });
});

async function fromHub(token) {
  const headers = { Authorization: `Bearer ${demo.options("work").serviceToken}` };
  const body = JSON.stringify({ token });
  return (await fetch(demo.hub.issuer + VALIDATE, { method: "POST", headers, body })).json();
}

/** Compiles the released verifier from its commit. */
async function releasedVerifier() {
  const folder = scope.folder();
  const archive = execFileSync("git", ["archive", `${RELEASE}:verifiers/node/src`], { cwd: ROOT });
  mkdirSync(join(folder, "src"));
  execFileSync("tar", ["-x", "-C", join(folder, "src")], { input: archive });
  const compilerOptions = { module: ts.ModuleKind.ES2022, target: ts.ScriptTarget.ES2022 };
  for (const name of readdirSync(join(folder, "src"))) {
    const { outputText } = ts.transpileModule(readFileSync(join(folder, "src", name), "utf8"), {
      compilerOptions,
    });
    writeFileSync(join(folder, name.replace(/\.ts$/, ".js")), outputText);
  }
  writeFileSync(join(folder, "package.json"), JSON.stringify({ type: "module" }));
  symlinkSync(join(ROOT, "node_modules"), join(folder, "node_modules"));
  const { createVerifier } = await import(join(folder, "index.js"));
  const released = createVerifier({ ...demo.options("work"), onError: () => {} });
  scope.defer(() => released.close());
  return caughtUp(released);
}

test("each form gives the claims that the hub gives, and a role counts only in its place", async () => {
  for (const [form, { token, elsewhere }] of Object.entries(holders)) {
    assert.equal(decodeProtectedHeader(token).accessForm ?? "plain", form);
    assert.ok(token.length <= 6144, form);
    const { claims } = await verifier.verifySession(token, { ...APPROVE, plant: "north" });
    assert.deepEqual({ ...claims, active: true, token_type: "Bearer" }, await fromHub(token));
    await verifier.verifySession(token, { roles: ["inventory-manager"], ...elsewhere });
    for (const place of [elsewhere, { plant: "south" }])
      await refusal(verifier.verifySession(token, { ...APPROVE, ...place }), "insufficient_permissions");
  }
});

test("a JWT library that was not told of the compact forms refuses them", async () => {
  const keys = createRemoteJWKSet(new URL(`${demo.hub.issuer}/.well-known/jwks.json`));
  await jwtVerify(holders.plain.token, keys);
  for (const { token } of [holders.packed, holders.reference])
    await assert.rejects(jwtVerify(token, keys), /"accessForm" is not recognized/);
});

const lacksRelease = spawnSync("git", ["cat-file", "-e", RELEASE], { cwd: ROOT }).status !== 0;

test(
  "the first release's verifier takes a plain token, and refuses a compact one",
  { skip: lacksRelease && process.env.CI !== "true" && "this checkout lacks the release's commit" },
  async () => {
    const released = await releasedVerifier();
    await released.verifySession(holders.plain.token, { ...APPROVE, plant: "north" });
    for (const { token } of [holders.packed, holders.reference])
      await refusal(released.verifySession(token), "authentication_required");
  },
);

test("a reference token that was looked up still ends with its sign-in", async () => {
  const { person, token } = await holder("project", incompressibleIds(80));
  await verifier.verifySession(token);
  await demo.admin.disable(person);
  await eventually(() => refusal(verifier.verifySession(token), "authentication_required", /has ended/));
});

const pack = (content) => deflateRawSync(JSON.stringify(content)).toString("base64url");
const READER = { claims: { roles: [], permissions: ["reports:read"] }, places: [] };
const NO_ACCESS = { roles: undefined, permissions: undefined, plants: undefined };
const compact = (hub, accessForm, claims) =>
  hub.token({ ...NO_ACCESS, ...claims }, { crit: ["accessForm"], accessForm });

test("the hub is asked once for each reference token, and its failure signs nobody out", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  const answer = (body) => hub.overrides.set(VALIDATE, (response) => response.end(JSON.stringify(body)));
  const [live, stale] = [await compact(hub, "reference"), await compact(hub, "reference")];
  await refusal(verifier.verifySession(live), "hub_unavailable");

  answer({ active: true, access: pack(READER) });
  await Promise.all([1, 2, 3].map(() => verifier.verifySession(live, { permissions: ["reports:read"] })));
  answer({ active: false });
  for (let use = 0; use < 3; use++) await refusal(verifier.verifySession(stale), "token_expired");
  assert.equal(hub.callsTo(VALIDATE).length, 3);
});

test("a malformed compact token, or one of an unknown form, is refused", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  await verifier.verifySession(await compact(hub, "packed", { access: pack(READER) }));
  for (const [form, access] of [
    ["folded", pack(READER)],
    ["packed", undefined],
    ["packed", "not-deflate"],
    ["packed", pack([])],
    ["packed", pack({ ...READER, places: [{ ids: { plants: "north" } }] })],
    ["packed", pack({ ...READER, claims: {} })],
  ])
    await refusal(verifier.verifySession(await compact(hub, form, { access })), "authentication_required");
});
