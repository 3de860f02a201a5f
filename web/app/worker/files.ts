// The part of the service worker that opens the app with no network. It caches only the app's own files.
// The queue is in IndexedDB, which an update never touches.

import { CACHE_PREFIX } from "../src/storage.js";

declare const self: ServiceWorkerGlobalScope;

/** From the build: a name for this set of files, and each file's digest. */
export interface Release {
  name: string;
  files: Record<string, string>;
  /** Cedar, which is stored only once the page asks for it. */
  extras: Record<string, string>;
}

// The digests keep a hub that is half-way through an upgrade from leaving a mix of two releases here.
const requestsFor = (files: Release["files"]): Request[] =>
  Object.entries(files).map(([path, integrity]) => new Request(path, { integrity }));

async function hasExtras(cacheName: string): Promise<boolean> {
  if (!cacheName.startsWith(CACHE_PREFIX)) return false;
  return (await (await caches.open(cacheName)).keys()).some(({ url }) => url.endsWith(".wasm"));
}

interface InstallEvent extends ExtendableEvent {
  addRoutes?(rule: {
    condition: { requestDestination: RequestDestination };
    source: "network";
  }): Promise<void>;
}

/**
 * Keeps calls to the hub away from this worker, where the browser can. Chromium stops a worker to replace it,
 * and a call that arrives just then starts it again, which puts the update off for minutes.
 */
async function bypassHubCalls(event: InstallEvent): Promise<void> {
  // That is the destination of `fetch`, which the app uses for none of its stored files.
  await event.addRoutes?.({ condition: { requestDestination: "" }, source: "network" });
}

export function serveFiles({ name, files, extras }: Release): void {
  const cacheName = CACHE_PREFIX + name;

  async function install(): Promise<void> {
    // An update can be taken up with no signal, so it brings the extras if an earlier release had them.
    const withExtras = (await Promise.all((await caches.keys()).map(hasExtras))).includes(true);
    const requests = requestsFor({ ...files, ...(withExtras && extras) });
    const cache = await caches.open(cacheName);
    if ((await cache.keys()).length < requests.length) await cache.addAll(requests);
  }

  let storingExtras: Promise<void> | undefined;
  async function storeExtras(): Promise<void> {
    // A request that was made before a wipe must not bring the cache back.
    if (!(await caches.has(cacheName)) || (await hasExtras(cacheName))) return;
    await (await caches.open(cacheName)).addAll(requestsFor(extras));
  }

  /**
   * Stores the page again, for its headers. Its security policy lists the hub's addresses, so an old copy would
   * keep the app from a hub that has moved.
   */
  async function renewPage(path: string): Promise<void> {
    const request = new Request(path, { integrity: files[path], cache: "no-cache" });
    const response = await fetch(request);
    if (response.ok && (await caches.has(cacheName)))
      await (await caches.open(cacheName)).put(request, response);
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
    event.waitUntil(bypassHubCalls(event).catch(() => undefined));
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
    if (event.data === "store extras") {
      // The page asks again for as long as they are missing.
      const done = (): void => (storingExtras = undefined);
      event.waitUntil((storingExtras ??= storeExtras().then(done, done)));
    }
  });
  self.addEventListener("fetch", (event) => {
    const { origin, pathname } = new URL(event.request.url);
    const path = (origin + pathname).replace(self.registration.scope, "./");
    if (event.request.method === "GET" && (path in files || path in extras))
      event.respondWith(respond(event.request, path));
    // With no signal, or if the hub has another release, the stored page stays.
    if (event.request.mode === "navigate" && path in files)
      event.waitUntil(renewPage(path).catch(() => undefined));
  });
}
