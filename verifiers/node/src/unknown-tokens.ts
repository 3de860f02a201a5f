// Asking about a made-up API token spends the service token's allowance, which real callers need. So tokens that
// this process has not seen the hub accept get only the start of each minute's allowance. The hub reports what
// is left, so the bound holds for all of an app's processes together.

import type { Hub } from "./hub.js";
import { hubUnavailable } from "./refusal.js";

/** Of the default 10,000 a minute, this keeps enough for a token of the highest tier. */
const RESERVED_SHARE = 0.75;
const REPORT_EVERY_MS = 60_000;

export class Strangers {
  #asking = 0;
  #reportedAt = -Infinity;

  constructor(
    private readonly hub: Hub,
    private readonly report: (error: unknown) => void,
  ) {}

  async admit<Verdict>(ask: () => Promise<Verdict>): Promise<Verdict> {
    const [allowance, now] = [this.hub.allowance, performance.now()];
    if (allowance) {
      const remaining = now < allowance.renewsAt ? allowance.remaining : allowance.limit;
      if (remaining - this.#asking <= allowance.limit * RESERVED_SHARE) {
        if (now - this.#reportedAt > REPORT_EVERY_MS) {
          this.#reportedAt = now;
          this.report("the service token's allowance is running down, so unfamiliar API tokens must wait");
        }
        throw hubUnavailable(Math.max(1, Math.ceil((allowance.renewsAt - now) / 1000)));
      }
    }
    this.#asking++;
    try {
      return await ask();
    } finally {
      this.#asking--;
    }
  }
}
