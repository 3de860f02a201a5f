// Limits how often the hub is asked about API tokens that this process has not seen it accept.
//
// Asking about a made-up token uses up the service token's rate limit, which real callers need. So unknown
// tokens get only the first part of each minute's limit. The hub reports what is left, so the bound holds for
// all of an app's processes together.

import type { Hub } from "./hub.js";
import { hubUnavailable } from "./refusal.js";

/** Of the default 10,000 a minute, this keeps enough for a token of the highest tier. */
const RESERVED_SHARE = 0.75;
const REPORT_EVERY_MS = 60_000;

export class UnknownTokenLimiter {
  #asking = 0;
  #reportedAt = -Infinity;

  constructor(
    private readonly hub: Hub,
    private readonly report: (error: unknown) => void,
  ) {}

  async admit<Verdict>(ask: () => Promise<Verdict>): Promise<Verdict> {
    const rateLimit = this.hub.rateLimit;
    const now = performance.now();
    if (rateLimit) {
      const remaining = now < rateLimit.renewsAt ? rateLimit.remaining : rateLimit.limit;
      if (remaining - this.#asking <= rateLimit.limit * RESERVED_SHARE) {
        if (now - this.#reportedAt > REPORT_EVERY_MS) {
          this.#reportedAt = now;
          this.report("the service token's allowance is running down, so unfamiliar API tokens must wait");
        }
        throw hubUnavailable(Math.max(1, Math.ceil((rateLimit.renewsAt - now) / 1000)));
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
