// `@fieldpass/agent/cedar`: Cedar, for apps with policies. Nothing else in the agent imports this folder.

import init from "@cedar-policy/cedar-wasm/web";
import type { Judge } from "../protocol/policy.js";
import { CEDAR_CACHE } from "../store/caches.js";
import { decide } from "./decide.js";

/**
 * `wasm` is `web/cedar_wasm_bg.wasm` of `@cedar-policy/cedar-wasm`. Given its address, this keeps a copy for
 * offline use. An app that keeps the file itself gives its bytes.
 */
export async function loadCedar(wasm: string | URL | BufferSource): Promise<Judge> {
  await (typeof wasm === "string" || wasm instanceof URL ? startCached(wasm) : start(wasm));
  return decide;
}

const start = (bytes: BufferSource): Promise<unknown> => init({ module_or_path: bytes });

async function startCached(url: string | URL): Promise<void> {
  const cache = await caches.open(CEDAR_CACHE).catch(() => undefined);
  try {
    const kept = await cache?.match(url);
    if (kept) {
      await start(await kept.arrayBuffer());
      return;
    }
  } catch {
    // It is damaged, or was for another release of Cedar's script.
  }
  const response = await fetch(url, { cache: "no-cache" });
  if (!response.ok) throw new Error(`${String(url)} answered ${response.status}`);
  const bytes = await response.arrayBuffer();
  // Start Cedar before caching the bytes, so that a captive portal's page is never cached.
  await start(bytes);
  try {
    for (const earlier of (await cache?.keys()) ?? []) await cache?.delete(earlier);
    await cache?.put(url, new Response(bytes));
  } catch {
    // With storage full, Cedar works until the page closes.
  }
}
