// The hub's time, reckoned offline.
//
// A browser has no clock that counts through sleep and restarts. So time runs on from the last contact
// by the wall clock or by this page's own count, whichever is later, and never goes back.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

export interface Anchor {
  /** Tells one contact with the hub from the next. */
  contact: string;
  /**
   * The hub's time minus the wall clock. Only a contact changes it, so a phone that wakes in 1970 and is
   * then put right does not leap decades ahead.
   */
  offset: number;
  /** A time that has been reached, whatever the clock is set to next. */
  floor: number;
}

export const anchorAt = (hubTime: number): Anchor => ({
  contact: crypto.randomUUID(),
  offset: hubTime - Date.now(),
  floor: hubTime,
});

/** Gives a function that says how long ago this call was, sleep included. */
export function stopwatch(): () => number {
  const [wall, count] = [Date.now(), performance.now()];
  return () => Math.ceil(Math.max(Date.now() - wall, performance.now() - count));
}

export class Reckoning {
  #last = { contact: "", lead: 0 };

  now({ contact, offset, floor }: Anchor): number {
    const count = performance.now();
    const counted = this.#last.contact === contact ? count + this.#last.lead : 0;
    const now = Math.max(floor, Date.now() + offset, counted);
    this.#last = { contact, lead: now - count };
    return Math.floor(now);
  }

  /**
   * The hub read `hubTime` at some point in the last `roundTrip`. A reckoning that fits is kept, so a reply
   * that was delayed, or that waited through a sleep, cannot turn time back.
   */
  corrected(anchor: Anchor, hubTime: number, roundTrip: number): Anchor {
    return anchorAt(Math.min(Math.max(this.now(anchor), hubTime), hubTime + roundTrip));
  }
}

/** Ends early, and without an error, when `signal` aborts. */
export function sleep(milliseconds: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, signal.aborted ? 0 : Math.min(milliseconds, DAY));
    signal.addEventListener("abort", wake);
  });
}
