// Opens the IndexedDB database. It exists only from an enrolment to a wipe, and is reopened when the browser
// closes it.

import {
  deleteDB,
  openDB,
  type DBSchema,
  type IDBPDatabase,
  type IDBPObjectStore,
  type StoreNames,
} from "idb";
import { AgentError, storageFull } from "../errors.js";
import type { Bytes } from "../protocol/bytes.js";
import type { Signer } from "../protocol/proof.js";
import type { Vault } from "./keys.js";
import type { Metadata } from "./metadata.js";
import type { Row, Stage } from "./queue.js";

export interface Schema extends DBSchema {
  ledger: { key: "ledger"; value: Metadata };
  sealed: { key: "secrets" | "reserve"; value: Bytes };
  // Safari gives null for a key that it cannot unwrap just now.
  signers: { key: string; value: Signer | null };
  vaults: { key: string; value: Vault | null };
  captures: { key: number; value: Row; indexes: { stage: Stage } };
  /** Kept apart from their rows, so that storing a receipt needs little space. */
  records: { key: number; value: Bytes };
  leases: { key: string; value: Bytes };
  segments: { key: [file: string, index: number]; value: Bytes };
  documents: { key: [cache: string, collection: string, key: string]; value: Bytes };
  drafts: { key: [operator: string, name: string, slot: string]; value: DraftPart };
}

export interface DraftPart {
  about: Bytes;
  content?: Bytes;
}

export type Connection = IDBPDatabase<Schema>;

export const STORES = [
  "ledger",
  "sealed",
  "signers",
  "vaults",
  "captures",
  "records",
  "leases",
  "segments",
  "documents",
  "drafts",
] as const;

/** Every key that is an array and starts with `prefix`. */
export const under = (...prefix: string[]): IDBKeyRange => IDBKeyRange.bound(prefix, [...prefix, []]);

const isNamed = (error: unknown, ...names: string[]): boolean =>
  error instanceof DOMException && names.includes(error.name);

export class Database {
  #opening: Promise<Connection | undefined> | undefined;

  constructor(
    private readonly name: string,
    private readonly onClosedUnasked: () => void,
  ) {}

  /** Gives nothing if there is no database. `work` may run twice. */
  async use<T>(work: (db: Connection) => Promise<T>, create = false): Promise<T | undefined> {
    for (let tries = 1; ; tries++) {
      const opening = (this.#opening ??= this.#open(create));
      try {
        const db = await opening;
        if (db) return await work(db);
        this.#drop(opening);
        if (!create) return undefined;
      } catch (error) {
        if (isNamed(error, "QuotaExceededError")) throw storageFull();
        this.#drop(opening);
        if (isNamed(error, "VersionError")) {
          const message = "A later version of the app has taken over. Reload; nothing was changed.";
          throw new AgentError("failed", { code: "outdated", message });
        }
        if (tries >= 3 || !isNamed(error, "InvalidStateError", "UnknownError", "AbortError")) throw error;
      }
    }
  }

  read<Name extends StoreNames<Schema>, T>(
    name: Name,
    work: (store: IDBPObjectStore<Schema, [Name], Name>) => Promise<T>,
  ): Promise<T | undefined> {
    return this.use((db) => {
      const tx = db.transaction(name);
      // Its requests report the same failure.
      tx.done.catch(() => undefined);
      return work(tx.objectStore(name));
    });
  }

  async destroy(): Promise<void> {
    this.close();
    await deleteDB(this.name);
  }

  close(): void {
    if (this.#opening) this.#drop(this.#opening);
  }

  #drop(opening: Promise<Connection | undefined>): void {
    if (this.#opening === opening) this.#opening = undefined;
    opening.then(
      (db) => db?.close(),
      () => undefined,
    );
  }

  async #open(create: boolean): Promise<Connection | undefined> {
    const found = { isAbsent: false };
    const closed = (): void => {
      this.close();
      this.onClosedUnasked();
    };
    try {
      return await openDB<Schema>(this.name, 1, {
        upgrade(db, _from, _to, upgrade) {
          upgrade.done.catch(() => undefined);
          found.isAbsent = !create;
          if (found.isAbsent) {
            upgrade.abort();
            return;
          }
          for (const store of STORES) db.createObjectStore(store);
          upgrade.objectStore("captures").createIndex("stage", "stage");
        },
        blocking: closed,
        terminated: closed,
      });
    } catch (error) {
      if (found.isAbsent) return undefined;
      throw error;
    }
  }
}
