// Long-polls the revocation feed in the background, and knows whether its last reading is recent enough.

import { setTimeout as sleep } from "node:timers/promises";
import { HubError, type Hub } from "./hub.js";
import type { Keys } from "./keys.js";
import type { Settings } from "./options.js";
import { hubUnavailable } from "./refusal.js";
import type { Revocations } from "./revocations.js";

/** Under the 30 seconds after which many proxies drop a quiet request. */
const LONGEST_WAIT_SECONDS = 25;
const START_UP_TIMEOUT_MS = 2000;
const SHORTEST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 5000;
const LONGEST_RETRY_AFTER_MS = 30_000;

export class FeedPoller {
  readonly #waiting = new Set<() => void>();
  #cursor: string | undefined;
  /** When the end of the feed was last read, by the monotonic clock. */
  #readToEndAt: number | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly hub: Hub,
    private readonly keys: Keys,
    private readonly revocations: Revocations,
    private readonly closed: AbortSignal,
  ) {}

  /** Refuses unless revocations are known up to a recent moment. Waits a little for the first reading. */
  async assertCurrent(): Promise<void> {
    if (this.#readToEndAt === undefined && !this.closed.aborted) await this.#firstReading();
    const silenceMs = performance.now() - (this.#readToEndAt ?? -Infinity);
    if (this.closed.aborted || silenceMs > this.settings.maxSilenceSeconds * 1000) throw hubUnavailable();
  }

  async run(): Promise<void> {
    const longWait = Math.min(LONGEST_WAIT_SECONDS, Math.floor(this.settings.maxSilenceSeconds / 3));
    await this.hub.serviceToken.load();
    let isAtEnd = false;
    let failures = 0;
    let lastFault: string | undefined;
    while (!this.closed.aborted) {
      try {
        // After a failure it asks for an answer at once, so that service resumes at once.
        isAtEnd = await this.#readPage(isAtEnd ? longWait : 0);
        failures = 0;
        lastFault = undefined;
      } catch (error) {
        isAtEnd = false;
        if (String(error) !== lastFault) this.#report(error);
        lastFault = String(error);
        await this.#pause(backOffMs(failures++, error));
      }
    }
  }

  /** Says whether that was the end of the feed. */
  async #readPage(waitSeconds: number): Promise<boolean> {
    await this.hub.discover();
    const askedAt = performance.now();
    const page = await this.hub.revocations(this.#cursor, waitSeconds).catch((error: unknown) => {
      if (error instanceof HubError && error.status === 410) {
        this.#cursor = undefined;
        this.revocations.startOver();
      }
      throw error;
    });
    const answeredAt = performance.now();
    this.revocations.record(page.notices);
    this.#cursor = page.cursor;
    await this.keys.keepOnly(page.keyIds);
    if (!page.isLast) return false;

    this.revocations.caughtUp();
    this.#readToEndAt = answeredAt;
    for (const wake of this.#waiting) wake();
    // A hub that is shutting down ends each wait at once, and must not be asked in a tight loop.
    const wasCutShort =
      waitSeconds > 0 && page.notices.length === 0 && answeredAt - askedAt < SHORTEST_PAUSE_MS;
    if (wasCutShort) await this.#pause(SHORTEST_PAUSE_MS);
    return true;
  }

  #firstReading(): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.#waiting.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, START_UP_TIMEOUT_MS);
      this.#waiting.add(wake);
    });
  }

  #report(error: unknown): void {
    if (!this.closed.aborted) this.settings.report(error);
  }

  async #pause(ms: number): Promise<void> {
    await sleep(ms, undefined, { signal: this.closed, ref: false }).catch(() => undefined);
  }
}

function backOffMs(failures: number, error: unknown): number {
  const ceiling = Math.min(LONGEST_PAUSE_MS, SHORTEST_PAUSE_MS * 2 ** failures);
  const asked = error instanceof HubError ? error.retryAfterSeconds * 1000 : 0;
  return Math.max(ceiling / 2, Math.min(asked, LONGEST_RETRY_AFTER_MS)) + (Math.random() * ceiling) / 2;
}
