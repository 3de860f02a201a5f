import { createRequire } from "node:module";

/** Names a peer by the version that actually runs. */
export function installedVersion(name: string): string {
  return (createRequire(import.meta.url)(`${name}/package.json`) as { version: string }).version;
}
