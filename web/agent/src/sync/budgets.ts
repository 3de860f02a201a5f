// Adapts the size of requests to what the connection has recently carried in a few seconds.
//
// Short requests waste little when the connection breaks, and let a revocation through during a long upload.

import { KIB, MIB } from "../protocol/limits.js";
import type { Traffic } from "./traffic.js";

export const MIN_CHUNK_BYTES = 16 * KIB;
const QUICK = 400;
const SLOW = 2000;

export class Budget {
  bytes = 64 * KIB;
  /** The budget doubles up to this size, and grows slowly beyond it. A failure lowers it. */
  #slowGrowthFrom = MIB;

  constructor(private readonly min: number) {}

  /** A request that did not use most of the budget says nothing about a larger one. */
  succeeded(used: number, took: number): void {
    if (used * 2 < this.bytes) return;
    let next =
      this.bytes < this.#slowGrowthFrom ? Math.min(this.bytes * 2, this.#slowGrowthFrom) : this.bytes * 1.125;
    if (took > QUICK) next = took > SLOW && used > this.min ? this.bytes / 2 : this.bytes;
    this.bytes = Math.floor(Math.min(Math.max(next, this.min), MIB));
  }

  /** Returns whether the next request can be smaller than this one was. */
  failed(used: number): boolean {
    const failed = Math.min(used, this.bytes);
    if (failed <= this.min) return false;
    this.bytes = this.#slowGrowthFrom = Math.max(Math.floor(failed / 2), this.min);
    return true;
  }
}

/** The budget for each kind of traffic. Records and documents count before compression. */
export const newBudgets = (): Record<Traffic, Budget> => ({
  captures: new Budget(KIB),
  documents: new Budget(KIB),
  attachments: new Budget(MIN_CHUNK_BYTES),
});
