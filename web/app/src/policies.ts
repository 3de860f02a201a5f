// Cedar, for installs whose app has policies. Nobody waits for its download: the service worker stores it,
// and until then captures are saved without asking.

import type { Agent, Decision, Judge } from "@fieldpass/agent";
import wasmPath from "cedar.wasm";
import { storeExtras } from "./install.js";

export async function loadPolicies(): Promise<Judge> {
  const wasm = await caches.match(new URL(wasmPath, import.meta.url), { ignoreVary: true });
  if (!wasm) {
    storeExtras();
    throw new Error("it is not on this phone yet");
  }
  // The script is stored together with the WebAssembly.
  const { loadCedar } = await import("@fieldpass/agent/cedar");
  return loadCedar(await wasm.arrayBuffer());
}

/** Why the hub will hold this capture, if it will. Whatever goes wrong, the capture can go ahead. */
export async function refusalOf(agent: Agent, kind: string, payload: unknown): Promise<Decision | undefined> {
  const decision = await agent.mayCapture(kind, payload).catch(() => undefined);
  return decision?.allowed ? undefined : decision;
}
