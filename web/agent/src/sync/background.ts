// Asks the browser to wake the service worker when there is a network, where it has Background Sync.

interface WithSync extends ServiceWorkerRegistration {
  sync?: { register(tag: string): Promise<void> };
}

export const syncTag = (name: string): string => `${name}:sync`;

/** It may be refused, and the work then goes when the app is next open. */
export function askForBackgroundSync(name: string): void {
  if (!("serviceWorker" in navigator)) return;
  navigator.serviceWorker.ready
    .then((registration: WithSync) => registration.sync?.register(syncTag(name)))
    .catch(() => undefined);
}
