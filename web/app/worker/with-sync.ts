// The service worker for browsers that have Background Sync. It is a module, so that it shares the agent's
// code with the page. Other browsers get `serveFiles` alone, as a classic script that all of them can run.

import { syncInBackground } from "@fieldpass/agent/worker";
import { eraseApp } from "../src/storage.js";
import { serveFiles, type Release } from "./files.js";

declare const self: ServiceWorkerGlobalScope;

export function start(release: Release): void {
  serveFiles(release);
  syncInBackground({ onWiped: () => eraseApp(self.registration) });
}
