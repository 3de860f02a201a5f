// A revoked device wipes itself, in three steps. Each is stored before the next, so a closed tab resumes.
//
// 1. On the signed order, at once: tokens, leases, documents and drafts.
// 2. When all its work has receipts: that work, and the keys that sealed it.
// 3. When the hub has acknowledged that: the signing key, and the database itself.

import type { Core } from "../core.js";
import { is } from "../errors.js";
import { CEDAR_CACHE } from "../store/caches.js";
import { dropRows } from "../store/retention.js";
import { emptyLedger } from "../store/metadata.js";
import * as queue from "../store/queue.js";
import type { Writes } from "../store/writes.js";

function eraseOperators(writes: Writes): void {
  writes.delete("sealed", "secrets");
  writes.clear("documents", "drafts");
}

/** Returns whether the order was news. */
export async function beginWipe(core: Core, device: string): Promise<boolean> {
  try {
    return await core.store.update(({ ledger }, writes) => {
      if (ledger.identity?.certified.device !== device || ledger.identity.standing !== "active") return false;
      ledger.identity.standing = "revoked";
      Object.assign(ledger, { shift: {}, signOuts: [] });
      eraseOperators(writes);
      return true;
    });
  } catch (error) {
    // The order cannot be noted, but nobody can go on working. The next answer repeats it.
    if (is(error, "storage_full")) await core.store.erase(eraseOperators);
    core.announce();
    throw error;
  }
}

/** Erases the device's work and its keys, if all of it has receipts. Returns whether it did. */
export async function eraseWork(core: Core): Promise<boolean> {
  const { database } = core.store;
  return core.store.update(async ({ ledger: { identity } }, writes) => {
    if (identity?.standing !== "revoked" || (await queue.pending(database)) > 0) return false;
    // Stranded captures stay: no key on this device opens them, and no hub has them yet.
    await dropRows(database, writes, ({ stage }) => stage !== "stranded");
    writes.clear("vaults", "sealed");
    identity.standing = "wiped";
    return true;
  });
}

export async function finishWipe(core: Core, device: string): Promise<void> {
  await core.witness.forget();
  if ("caches" in globalThis) await caches.delete(CEDAR_CACHE).catch(() => undefined);
  const isEmpty = await core.store.update(async (contents, writes) => {
    if (contents.ledger.identity?.certified.device !== device) return false;
    contents.ledger = { ...emptyLedger(), rows: contents.ledger.rows };
    writes.clear("signers");
    core.events.emit({ type: "wiped" });
    return (await queue.count(core.store.database, "stranded")) === 0;
  });
  if (isEmpty) await core.store.database.destroy();
  core.announce();
}
