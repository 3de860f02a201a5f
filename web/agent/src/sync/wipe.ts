// Wipes a revoked device, in three steps. Each is stored before the next, so the wipe resumes after a tab is
// closed.
//
// 1. On the signed revocation, at once: tokens, leases, documents and drafts.
// 2. When all its work has receipts: that work, and the keys that sealed it.
// 3. When the hub has acknowledged that: the signing key, and the database itself.

import type { Core } from "../core.js";
import { is } from "../errors.js";
import { CEDAR_CACHE } from "../store/caches.js";
import { dropRows } from "../store/retention.js";
import { emptyMetadata } from "../store/metadata.js";
import * as queue from "../store/queue.js";
import type { Writes } from "../store/writes.js";

function eraseOperators(writes: Writes): void {
  writes.delete("sealed", "secrets");
  writes.clear("documents", "drafts");
}

/** Returns whether the revocation was new to this device. */
export async function beginWipe(core: Core, device: string): Promise<boolean> {
  try {
    return await core.store.update(({ metadata }, writes) => {
      if (metadata.identity?.certified.device !== device || metadata.identity.standing !== "active")
        return false;
      metadata.identity.standing = "revoked";
      Object.assign(metadata, { shift: {}, signOuts: [] });
      eraseOperators(writes);
      return true;
    });
  } catch (error) {
    // The revocation cannot be stored, so just stop all work. The hub's next answer repeats it.
    if (is(error, "storage_full")) await core.store.erase(eraseOperators);
    core.announceChange();
    throw error;
  }
}

/** Erases the device's work and its keys, if all of it has receipts. Returns whether it did. */
export async function eraseWork(core: Core): Promise<boolean> {
  const { database } = core.store;
  return core.store.update(async ({ metadata: { identity } }, writes) => {
    if (identity?.standing !== "revoked" || (await queue.pending(database)) > 0) return false;
    // Stranded captures stay: no key on this device opens them, and no hub has them yet.
    await dropRows(database, writes, ({ stage }) => stage !== "stranded");
    writes.clear("vaults", "sealed");
    identity.standing = "wiped";
    return true;
  });
}

export async function finishWipe(core: Core, device: string): Promise<void> {
  await core.evictionDetector.forget();
  if ("caches" in globalThis) await caches.delete(CEDAR_CACHE).catch(() => undefined);
  const isEmpty = await core.store.update(async (contents, writes) => {
    if (contents.metadata.identity?.certified.device !== device) return false;
    contents.metadata = { ...emptyMetadata(), rows: contents.metadata.rows };
    writes.clear("signers");
    core.events.emit({ type: "wiped" });
    return (await queue.count(core.store.database, "stranded")) === 0;
  });
  if (isEmpty) await core.store.database.destroy();
  core.announceChange();
}
