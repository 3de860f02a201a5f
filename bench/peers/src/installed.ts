// Finds the installed version of a peer's package.

import { createRequire } from "node:module";

/** Names a peer by the version that actually runs. */
export function installedVersion(name: string): string {
  return (createRequire(import.meta.url)(`${name}/package.json`) as { version: string }).version;
}
