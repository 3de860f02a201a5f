// Reads the store, and changes it atomically.
//
// An IndexedDB transaction cannot wait for WebCrypto. So a change is worked out first, and committed only
// if the metadata's revision is still the one that it read; otherwise it is worked out again. No transaction
// stays open while a tab is frozen, and no tab can overwrite another's capture.

import { is } from "../errors.js";
import { join, random, type Bytes } from "../protocol/bytes.js";
import { KIB } from "../protocol/limits.js";
import type { Signer } from "../protocol/proof.js";
import { openJson, sealJson } from "../protocol/seal.js";
import { SECOND } from "../time.js";
import type { JobLocks } from "../job-locks.js";
import { Database, STORES, under } from "./database.js";
import { makeRoom } from "./retention.js";
import type { Vault } from "./keys.js";
import { emptyMetadata, noSecrets, type Metadata, type Secrets } from "./metadata.js";
import { Writes } from "./writes.js";

/** Keys are undefined when they are gone, and null when the browser cannot give them just now. */
export interface Contents {
  metadata: Metadata;
  secrets: Secrets;
  signer?: Signer | null;
  vault?: Vault | null;
}

/** Changes `contents` in place and adds to `writes`. It may run more than once. */
export type Mutation<T> = (contents: Contents, writes: Writes) => T | Promise<T>;

/** Space that is given up when storage is full, so that receipts, sign-outs and a wipe can still be stored. */
const newReserve = (): Bytes => join(Array.from({ length: 8 }, () => random(64 * KIB)));

export class Store {
  readonly database: Database;

  constructor(
    name: string,
    private readonly locks: JobLocks,
    onClosedUnasked: () => void,
  ) {
    this.database = new Database(name, onClosedUnasked);
  }

  async read(): Promise<Contents> {
    const stored = await this.database.use(async (db) => {
      const tx = db.transaction(["ledger", "sealed", "signers", "vaults"]);
      tx.done.catch(() => undefined);
      const metadata = (await tx.objectStore("ledger").get("ledger")) ?? emptyMetadata();
      const alias = metadata.identity?.alias ?? "";
      const [sealed, signer, vault] = await Promise.all([
        tx.objectStore("sealed").get("secrets"),
        tx.objectStore("signers").get(alias),
        tx.objectStore("vaults").get(alias),
      ]);
      return { metadata, sealed, signer, vault };
    });
    const { metadata = emptyMetadata(), sealed, signer, vault } = stored ?? {};
    // Secrets that do not open are sign-ins lost to damage. Their operators sign in again.
    const secrets = (vault && (await openJson<Secrets>(vault.secrets, "secrets", sealed))) ?? noSecrets();
    return { metadata, secrets, signer, vault };
  }

  /** For a change that must work when storage is full. */
  async update<T>(change: Mutation<T>): Promise<T> {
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
  async append<T>(change: Mutation<T>): Promise<T> {
    const withReserve: Mutation<T> = async (contents, writes) => {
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

  /** Makes a write that only deletes. A browser allows that however far over its quota the origin is. */
  async erase(gather: (writes: Writes) => void): Promise<void> {
    const writes = new Writes();
    gather(writes);
    await this.database.use((db) =>
      writes.commit(db.transaction(STORES, "readwrite", { durability: "strict" })),
    );
  }

  #transact<T>(change: Mutation<T>): Promise<T> {
    return this.locks.run("store", 5 * SECOND, async () => {
      for (;;) {
        const contents = await this.read();
        const writes = new Writes();
        const { revision } = contents.metadata;
        const before = {
          metadata: JSON.stringify(contents.metadata),
          secrets: JSON.stringify(contents.secrets),
        };
        const cacheIds = contents.secrets.operators.map(({ shelf }) => shelf.id);
        const result = await change(contents, writes);

        const { metadata, secrets, vault } = contents;
        if (vault && JSON.stringify(secrets) !== before.secrets) {
          writes.put("sealed", "secrets", await sealJson(vault.secrets, "secrets", secrets));
          // An operator's documents are deleted whenever their key is.
          const gone = cacheIds.filter((id) => !secrets.operators.some(({ shelf }) => shelf.id === id));
          for (const id of gone) writes.delete("documents", under(id));
        }
        if (writes.isEmpty && JSON.stringify(metadata) === before.metadata) return result;
        if (await this.#commit(revision, metadata, writes)) return result;
      }
    });
  }

  async #commit(expected: string | undefined, metadata: Metadata, writes: Writes): Promise<boolean> {
    const revision = crypto.randomUUID();
    writes.put("ledger", "ledger", { ...metadata, revision });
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
