// The example policies, and where a build has put Cedar.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

const read = (name) => readFileSync(new URL(`../../../policy/${name}`, import.meta.url), "utf8");

export const CEDAR_WASM = new URL("cedar_wasm_bg.wasm", import.meta.resolve("@cedar-policy/cedar-wasm/web"));
export const vectors = JSON.parse(read("vectors.json"));
export const MAINTENANCE = { ...vectors.book, text: read("examples/maintenance.cedar") };
export const PERMIT_ALL = '@id("all") permit (principal, action, resource);';

/** Matches the operator app's files that hold any of Cedar, found by their content. */
export function cedarFiles(site) {
  const assets = join(site.folder, "assets");
  const names = readdirSync(assets).filter((name) =>
    readFileSync(join(assets, name)).includes("statefulIsAuthorized"),
  );
  assert.equal(names.length, 2, "a script and its WebAssembly");
  return new RegExp(names.join("|"));
}

/** The hub holds every reading. */
export const NO_READINGS = {
  text: `${PERMIT_ALL} @id("none") forbid (principal, action, resource);`,
  captures: { reading: "captures:write" },
};
