// The part of the service worker that opens the app with no network. It caches only the app's own files.
// The queue is in IndexedDB, which an update never touches.

import { CACHE_PREFIX } from "../src/storage.js";

declare const self: ServiceWorkerGlobalScope;

/** From the build: a name for this set of files, and each file's digest. */
export interface Release {
  name: string;
  files: Record<string, string>;
}

export function serveFiles({ name, files }: Release): void {
  const cacheName = CACHE_PREFIX + name;

  async function install(): Promise<void> {
    // The digests keep a hub that is half-way through an upgrade from leaving a mix of two releases here.
    const requests = Object.entries(files).map(([path, integrity]) => new Request(path, { integrity }));
    const cache = await caches.open(cacheName);
    if ((await cache.keys()).length < requests.length) await cache.addAll(requests);
  }

  async function activate(): Promise<void> {
    const earlier = (await caches.keys()).filter(
      (each) => each.startsWith(CACHE_PREFIX) && each !== cacheName,
    );
    await Promise.all(earlier.map((each) => caches.delete(each)));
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
    // A worker can outlive its cache: one that a wipe unregistered comes back if the page enrols again.
    const answer = (isStored: boolean) => () => event.ports[0]?.postMessage(isStored);
    if (event.data === "store") event.waitUntil(install().then(answer(true), answer(false)));
  });
  self.addEventListener("fetch", (event) => {
    const { origin, pathname } = new URL(event.request.url);
    const path = (origin + pathname).replace(self.registration.scope, "./");
    if (event.request.method === "GET" && path in files) event.respondWith(respond(event.request, path));
  });
}
