// Reads the store, and changes it atomically.
//
// An IndexedDB transaction cannot wait for WebCrypto. So a change is worked out first, and committed only
// if the ledger's revision is still the one that it read; otherwise it is worked out again. No transaction
// stays open while a tab is frozen, and no tab can overwrite another's capture.

import { is } from "../errors.js";
import { join, random, type Bytes } from "../protocol/bytes.js";
import { KIB } from "../protocol/limits.js";
import type { Signer } from "../protocol/proof.js";
import { openJson, sealJson } from "../protocol/seal.js";
import { SECOND } from "../time.js";
import type { Turns } from "../job-locks.js";
import { Database, STORES, under } from "./database.js";
import { makeRoom } from "./retention.js";
import type { Vault } from "./keys.js";
import { emptyLedger, noSecrets, type Ledger, type Secrets } from "./metadata.js";
import { Writes } from "./writes.js";

/** Keys are undefined when they are gone, and null when the browser cannot give them just now. */
export interface Contents {
  ledger: Ledger;
  secrets: Secrets;
  signer?: Signer | null;
  vault?: Vault | null;
}

/** Changes `contents` in place and adds to `writes`. It may run more than once. */
export type Change<T> = (contents: Contents, writes: Writes) => T | Promise<T>;

/** Space that is given up when storage is full, so that receipts, sign-outs and a wipe can still be stored. */
const newReserve = (): Bytes => join(Array.from({ length: 8 }, () => random(64 * KIB)));

export class Store {
  readonly database: Database;

  constructor(
    name: string,
    private readonly turns: Turns,
    onClosedUnasked: () => void,
  ) {
    this.database = new Database(name, onClosedUnasked);
  }

  async read(): Promise<Contents> {
    const stored = await this.database.use(async (db) => {
      const tx = db.transaction(["ledger", "sealed", "signers", "vaults"]);
      tx.done.catch(() => undefined);
      const ledger = (await tx.objectStore("ledger").get("ledger")) ?? emptyLedger();
      const alias = ledger.identity?.alias ?? "";
      const [sealed, signer, vault] = await Promise.all([
        tx.objectStore("sealed").get("secrets"),
        tx.objectStore("signers").get(alias),
        tx.objectStore("vaults").get(alias),
      ]);
      return { ledger, sealed, signer, vault };
    });
    const { ledger = emptyLedger(), sealed, signer, vault } = stored ?? {};
    // Secrets that do not open are sign-ins lost to damage. Their operators sign in again.
    const secrets = (vault && (await openJson<Secrets>(vault.secrets, "secrets", sealed))) ?? noSecrets();
    return { ledger, secrets, signer, vault };
  }

  /** For a change that must work when storage is full. */
  async update<T>(change: Change<T>): Promise<T> {
    try {
      return await this.#transact(change);
    } catch (error) {
      if (!is(error, "storage_full")) throw error;
      await this.erase((writes) => {
        writes.delete("sealed", "reserve");
      });
      return this.#transact(change);
    }
  }

  /** For a change that takes space. It is refused unless the reserve fits as well. */
  async append<T>(change: Change<T>): Promise<T> {
    const withReserve: Change<T> = async (contents, writes) => {
      const result = await change(contents, writes);
      const hasReserve = await this.database.read("sealed", (store) => store.count("reserve"));
      if (!hasReserve && !writes.isEmpty) writes.put("sealed", "reserve", newReserve());
      return result;
    };
    try {
      return await this.#transact(withReserve);
    } catch (error) {
      if (!is(error, "storage_full")) throw error;
      await this.update((_, writes) => makeRoom(this.database, writes));
      return this.#transact(withReserve);
    }
  }

  /** Deletions alone, which a browser allows however far over its quota the origin is. */
  async erase(gather: (writes: Writes) => void): Promise<void> {
    const writes = new Writes();
    gather(writes);
    await this.database.use((db) =>
      writes.commit(db.transaction(STORES, "readwrite", { durability: "strict" })),
    );
  }

  #transact<T>(change: Change<T>): Promise<T> {
    return this.turns.take("store", 5 * SECOND, async () => {
      for (;;) {
        const [contents, writes] = [await this.read(), new Writes()];
        const { revision } = contents.ledger;
        const before = { ledger: JSON.stringify(contents.ledger), secrets: JSON.stringify(contents.secrets) };
        const shelves = contents.secrets.operators.map(({ shelf }) => shelf.id);
        const result = await change(contents, writes);

        const { ledger, secrets, vault } = contents;
        if (vault && JSON.stringify(secrets) !== before.secrets) {
          writes.put("sealed", "secrets", await sealJson(vault.secrets, "secrets", secrets));
          // Documents go with their key, whatever took it away.
          const gone = shelves.filter((id) => !secrets.operators.some(({ shelf }) => shelf.id === id));
          for (const id of gone) writes.delete("documents", under(id));
        }
        if (writes.isEmpty && JSON.stringify(ledger) === before.ledger) return result;
        if (await this.#commit(revision, ledger, writes)) return result;
      }
    });
  }

  async #commit(expected: string | undefined, ledger: Ledger, writes: Writes): Promise<boolean> {
    const revision = crypto.randomUUID();
    writes.put("ledger", "ledger", { ...ledger, revision });
    const isStored = await this.database.use(async (db) => {
      const tx = db.transaction(STORES, "readwrite", { durability: "strict" });
      tx.done.catch(() => undefined);
      const found = (await tx.objectStore("ledger").get("ledger"))?.revision;
      // A connection can be lost just after its commit, and this is then the second try.
      if (found !== expected) return found === revision;
      await writes.commit(tx);
      return true;
    }, expected === undefined);
    return isStored ?? false;
  }
}
