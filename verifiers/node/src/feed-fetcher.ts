// Fetches one page of an app's feed, and tries again after any fault that may pass.

import { setTimeout as sleep } from "node:timers/promises";
import { FeedError } from "./feed-error.js";
import { HubError, type FeedName, type FeedQuery, type Hub } from "./hub.js";

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 30_000;
const LONGEST_RETRY_AFTER_MS = 3_600_000;

export interface Patience {
  signal: AbortSignal | undefined;
  giveUpAfterSeconds: number;
}

export class FeedFetcher {
  constructor(
    private readonly hub: Hub,
    private readonly feed: FeedName,
    private readonly report: (error: unknown) => void,
  ) {}

  /** Gives undefined once it is stopped. A fault that will not pass is thrown as the `HubError`. */
  async fetch(query: FeedQuery, { signal, giveUpAfterSeconds }: Patience): Promise<string | undefined> {
    let deadline: number | undefined;
    let lastFault: string | undefined;
    for (let failures = 0; !signal?.aborted; failures++) {
      try {
        // After a failure it asks for an answer at once, to learn that the outage is over.
        return await this.#ask(failures === 0 ? query : { ...query, waitSeconds: 0 }, signal);
      } catch (error) {
        if (signal?.aborted) break;
        if (!mayPass(error)) throw error;
        deadline ??= performance.now() + giveUpAfterSeconds * 1000;
        const leftMs = deadline - performance.now();
        const askedMs = Math.min(error.retryAfterSeconds * 1000, LONGEST_RETRY_AFTER_MS);
        if (askedMs >= leftMs) throw new FeedError("hub_unavailable", error.message);
        if (error.message !== lastFault) this.report(error);
        lastFault = error.message;
        const ceiling = Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** failures);
        await pause(Math.min(leftMs, askedMs + (ceiling * (1 + Math.random())) / 2), signal);
      }
    }
    return undefined;
  }

  async #ask(query: FeedQuery, signal: AbortSignal | undefined): Promise<string> {
    const token = this.hub.serviceToken.current;
    try {
      return await this.hub.feedPage(this.feed, query, signal);
    } catch (error) {
      // Another process may have rotated the token, or a restored hub may know only the one before.
      if (!(error instanceof HubError && error.status === 401 && (await this.#recover(token)))) throw error;
      return this.hub.feedPage(this.feed, query, signal);
    }
  }

  #recover(token: string): Promise<boolean> {
    return this.hub.serviceToken.recover(token).catch((error: unknown) => {
      if (error instanceof HubError) throw error;
      // Only the store failed, so the token in memory may be good.
      this.report(error);
      return true;
    });
  }
}

function mayPass(error: unknown): error is HubError {
  return error instanceof HubError && ([0, 408, 429].includes(error.status) || error.status >= 500);
}

/** Ends early if it is stopped. */
export async function pause(ms: number, signal: AbortSignal | undefined): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => undefined);
}
