// What the app keeps beside the agent's store: its own files, and the choice of language.

import { deleteDB, openDB } from "idb";

export const CACHE_PREFIX = "fieldpass-app-";
const DATABASE = "fieldpass-app";

export async function storedLanguage(): Promise<unknown> {
  // Looking must not make a database on a device that has been wiped.
  if ("databases" in indexedDB && !(await indexedDB.databases()).some(({ name }) => name === DATABASE))
    return;
  const db = await openSettings();
  return db.get("settings", "language").finally(db.close.bind(db));
}

export async function storeLanguage(language: string): Promise<void> {
  const db = await openSettings();
  await db.put("settings", language, "language").finally(db.close.bind(db));
}

const openSettings = (): ReturnType<typeof openDB> =>
  openDB(DATABASE, 1, { upgrade: (db) => db.createObjectStore("settings") });

/** Erases all of that. Call it after the agent's wipe. */
export async function eraseApp(registration: ServiceWorkerRegistration | undefined): Promise<void> {
  const own = (await caches.keys()).filter((name) => name.startsWith(CACHE_PREFIX));
  await Promise.allSettled([deleteDB(DATABASE), ...own.map((name) => caches.delete(name))]);
  // Last, since it waits behind any check for an update, and may stop the worker that is running this.
  await registration?.unregister();
}
