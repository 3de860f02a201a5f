// Installs the app, caches its files for offline use, and updates it.

import { Observable } from "./observable.js";
import { eraseApp } from "./storage.js";

interface InstallPrompt extends Event {
  prompt(): Promise<unknown>;
}

/** Each of these two holds its action while that can be offered. */
export const install = new Observable<(() => void) | undefined>(undefined);
export const update = new Observable<(() => void) | undefined>(undefined);

/** Drafts on their way to the store. A reload waits for them. */
export const saving = new Set<Promise<unknown>>();

/** Safari on an iPhone, whose storage an installed app will not share. */
export const isOutsideInstalledApp =
  "standalone" in navigator && !navigator.standalone && navigator.maxTouchPoints > 0;

const workers = "serviceWorker" in navigator ? navigator.serviceWorker : undefined;

export function followInstallation(): void {
  addEventListener("beforeinstallprompt", (event) => {
    event.preventDefault();
    install.set(() => {
      install.set(undefined);
      void (event as InstallPrompt).prompt();
    });
  });
  // Reload when another release's worker takes over, since it has dropped the files that this page loads
  // late.
  let wasControlled = !!workers?.controller;
  workers?.addEventListener("controllerchange", () => {
    if (wasControlled || update.value) void Promise.allSettled(saving).then(location.reload.bind(location));
    wasControlled = true;
  });
  // An installed app can stay open for weeks, and a browser looks for updates only as it loads.
  const lookForUpdate = (): void => {
    if (document.hidden) return;
    void workers?.getRegistration().then((registration) => registration?.update().catch(() => undefined));
  };
  for (const type of ["online", "visibilitychange"]) addEventListener(type, lookForUpdate);
}

/** Resolves to whether the app will open with no network. */
async function cacheForOffline(): Promise<boolean> {
  const registering =
    "SyncManager" in window
      ? workers?.register("sw-sync.js", { type: "module" })
      : workers?.register("sw.js");
  const registration = await registering?.catch(() => workers?.getRegistration());
  if (!registration) return false;
  const offer = (): void => {
    if (!registration.waiting || !registration.active) return;
    update.set(() => registration.waiting?.postMessage("take over"));
  };
  const follow = (): void => registration.installing?.addEventListener("statechange", offer);
  registration.onupdatefound = follow;
  follow();
  offer();
  const worker = registration.active ?? registration.installing ?? registration.waiting;
  return !!worker && storesFiles(worker);
}

function storesFiles(worker: ServiceWorker): Promise<boolean> {
  return new Promise((resolve) => {
    const { port1: answers, port2 } = new MessageChannel();
    answers.onmessage = ({ data }: MessageEvent<boolean>) => {
      resolve(data);
    };
    const look = (): void => {
      if (worker.state === "activated") worker.postMessage("store", [port2]);
      if (worker.state === "redundant") resolve(false);
    };
    worker.addEventListener("statechange", look);
    look();
  });
}

/** Asks the worker, once there is one, to cache the files that only some installs need. */
export function storeExtras(): void {
  void workers?.ready.then(({ active }) => active?.postMessage("store extras"));
}

/** False while the app's files could not be stored, so that it would not open with no network. */
export const opensOffline = new Observable(true);

export async function ensureCached(): Promise<void> {
  opensOffline.set(await cacheForOffline());
}

export async function uninstall(): Promise<void> {
  await eraseApp(await workers?.getRegistration());
}
