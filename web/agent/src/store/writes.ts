// Writes that are gathered first and then made together.

import type { IDBPTransaction, StoreKey, StoreNames, StoreValue } from "idb";
import type { Schema, STORES } from "./database.js";

type Transaction = IDBPTransaction<Schema, typeof STORES, "readwrite">;

export class Writes {
  readonly #steps: ((tx: Transaction) => Promise<unknown>)[] = [];

  put<Name extends StoreNames<Schema>>(
    store: Name,
    key: StoreKey<Schema, Name>,
    value: StoreValue<Schema, Name>,
  ): void {
    this.#steps.push((tx) => tx.objectStore(store).put(value, key));
  }

  delete<Name extends StoreNames<Schema>>(store: Name, key: StoreKey<Schema, Name> | IDBKeyRange): void {
    this.#steps.push((tx) => tx.objectStore(store).delete(key));
  }

  clear(...stores: StoreNames<Schema>[]): void {
    for (const store of stores) this.#steps.push((tx) => tx.objectStore(store).clear());
  }

  get isEmpty(): boolean {
    return this.#steps.length === 0;
  }

  /** All of them or none. It ends when they are on the disk. */
  async commit(tx: Transaction): Promise<void> {
    // Async, so that a step that throws at once leaves no earlier request's failure unhandled.
    const steps = this.#steps.map(async (step) => step(tx));
    try {
      await Promise.all([...steps, tx.done]);
    } catch (error) {
      // A request only reports that its transaction was aborted; the transaction knows why.
      const cause = tx.error ?? error;
      try {
        tx.abort();
      } catch {
        // It has ended already.
      }
      throw cause;
    }
  }
}
