// How much to put in one request: as much as the link has shown that it carries in a few seconds.
// Short requests waste little when the link breaks, and let a revocation through during a long upload.

import { KIB, MIB } from "../protocol/limits.js";
import type { Lane } from "./traffic.js";

export const LEAST_CHUNK = 16 * KIB;
const QUICK = 400;
const SLOW = 2000;

export class Budget {
  bytes = 64 * KIB;
  /** Up to here the budget grows fast. Beyond it, where a request once failed, it creeps. */
  #proven = MIB;

  constructor(private readonly least: number) {}

  /** A request that did not use most of the budget says nothing about a larger one. */
  succeeded(used: number, took: number): void {
    if (used * 2 < this.bytes) return;
    let next = this.bytes < this.#proven ? Math.min(this.bytes * 2, this.#proven) : this.bytes * 1.125;
    if (took > QUICK) next = took > SLOW && used > this.least ? this.bytes / 2 : this.bytes;
    this.bytes = Math.floor(Math.min(Math.max(next, this.least), MIB));
  }

  /** Returns whether the next request can be smaller than this one was. */
  failed(used: number): boolean {
    const failed = Math.min(used, this.bytes);
    if (failed <= this.least) return false;
    this.bytes = this.#proven = Math.max(Math.floor(failed / 2), this.least);
    return true;
  }
}

/** Records and documents count before compression. */
export const newPace = (): Record<Lane, Budget> => ({
  push: new Budget(KIB),
  pull: new Budget(KIB),
  files: new Budget(LEAST_CHUNK),
});
