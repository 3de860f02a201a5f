// The service worker: it opens the app with no network, and sends the queue when no tab is open.
// It caches only the app's own files. The queue is in IndexedDB, which an update never touches.

import { syncInBackground } from "@fieldpass/agent/worker";
import { CACHE_PREFIX, eraseApp } from "../src/storage.js";

declare const self: ServiceWorkerGlobalScope;
/** From the build: a name for this set of files, and each file's digest. */
declare const RELEASE: { name: string; files: Record<string, string> };

const cacheName = CACHE_PREFIX + RELEASE.name;

async function install(): Promise<void> {
  // The digests keep a hub that is half-way through an upgrade from leaving a mix of two releases here.
  const requests = Object.entries(RELEASE.files).map(([path, integrity]) => new Request(path, { integrity }));
  await (await caches.open(cacheName)).addAll(requests);
}

async function activate(): Promise<void> {
  const earlier = (await caches.keys()).filter((name) => name.startsWith(CACHE_PREFIX) && name !== cacheName);
  await Promise.all(earlier.map((name) => caches.delete(name)));
  await self.clients.claim();
}

async function respond(request: Request, path: string): Promise<Response> {
  const cached = await caches.match(path, { cacheName, ignoreVary: true }).catch(() => undefined);
  return cached ?? fetch(request);
}

self.addEventListener("install", (event) => {
  event.waitUntil(install());
});

self.addEventListener("activate", (event) => {
  event.waitUntil(activate());
});

self.addEventListener("message", (event) => {
  if (event.data === "take over") event.waitUntil(self.skipWaiting());
});

self.addEventListener("fetch", (event) => {
  const { origin, pathname } = new URL(event.request.url);
  const path = (origin + pathname).replace(self.registration.scope, "./");
  if (event.request.method === "GET" && path in RELEASE.files)
    event.respondWith(respond(event.request, path));
});

syncInBackground({ onWiped: () => eraseApp(self.registration) });
