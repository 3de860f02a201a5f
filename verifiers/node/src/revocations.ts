// Remembers what the revocation feed has said about each sign-in.

import type { Notice } from "./hub.js";

const SWEEP_EVERY_MS = 60_000;

type Notices = Map<string, Notice>;

function merge(into: Notices, notice: Notice): void {
  const { minVersion, forgetAt } = into.get(notice.sid) ?? notice;
  into.set(notice.sid, {
    sid: notice.sid,
    minVersion: Math.max(minVersion, notice.minVersion),
    forgetAt: Math.max(forgetAt, notice.forgetAt),
  });
}

export class Revocations {
  #notices: Notices = new Map();
  /** Replaces `#notices` once a restored hub's feed has been read to its end. */
  #reread: Notices | undefined;
  #sweptAt = -Infinity;

  status(sid: string, version: number): "good" | "stale" | "ended" {
    const minVersion = this.#notices.get(sid)?.minVersion ?? -Infinity;
    return minVersion === Infinity ? "ended" : version < minVersion ? "stale" : "good";
  }

  record(notices: Notice[]): void {
    for (const notice of notices) {
      merge(this.#notices, notice);
      if (this.#reread) merge(this.#reread, notice);
    }
  }

  /** A restored hub's versions may have gone back, but what has ended stays ended. */
  startOver(): void {
    this.#reread = new Map([...this.#notices].filter(([, notice]) => notice.minVersion === Infinity));
  }

  caughtUp(): void {
    this.#notices = this.#reread ?? this.#notices;
    this.#reread = undefined;
    if (performance.now() - this.#sweptAt < SWEEP_EVERY_MS) return;
    this.#sweptAt = performance.now();
    const now = Date.now();
    for (const { sid, forgetAt } of this.#notices.values()) if (forgetAt <= now) this.#notices.delete(sid);
  }
}
