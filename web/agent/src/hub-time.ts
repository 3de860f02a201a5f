// Estimates the hub's time while the device is offline.
//
// A browser has no clock that counts through sleep and restarts. So the estimate runs on from the last
// contact by the wall clock or by this page's own count, whichever is later. It never goes back.

/** The hub's time at the last contact. Estimates count on from it. */
export interface TimeAnchor {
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

export const anchorAt = (hubTime: number): TimeAnchor => ({
  contact: crypto.randomUUID(),
  offset: hubTime - Date.now(),
  floor: hubTime,
});

export class HubClock {
  #last = { contact: "", lead: 0 };

  now({ contact, offset, floor }: TimeAnchor): number {
    const count = performance.now();
    const counted = this.#last.contact === contact ? count + this.#last.lead : 0;
    const now = Math.max(floor, Date.now() + offset, counted);
    this.#last = { contact, lead: now - count };
    return Math.floor(now);
  }

  /**
   * Corrects the estimate from `hubTime`, a time that the hub read during the last `roundTrip`.
   *
   * An estimate that is consistent with it is kept. So a reply that was delayed, or that waited while the
   * device slept, cannot turn time back.
   */
  corrected(anchor: TimeAnchor, hubTime: number, roundTrip: number): TimeAnchor {
    return anchorAt(Math.min(Math.max(this.now(anchor), hubTime), hubTime + roundTrip));
  }
}
