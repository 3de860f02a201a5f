// Keeps one kind of traffic from holding up the others.
//
// Captures, documents and attachments each have a lane. When a request fails, the next carries none of
// them: if that fails too the link is down, and if it works the agent has heard its standing and knows to
// blame the lane. A lane's requests then shrink, and one that cannot shrink is closed for the rest of the sync.

import { asAgentError, is, isOutage, type AgentError } from "../errors.js";

/** Failures in a row, with nothing left to shrink, before a lane or a whole sync gives up. */
const STRIKES = 5;

export type Lane = "push" | "pull" | "files";

/** A failed request, with the lane that it was for and how many bytes of that lane it had. */
export class Setback extends Error {
  readonly error: AgentError;

  constructor(
    cause: unknown,
    readonly load?: { lane: Lane; bytes: number },
  ) {
    super();
    this.error = asAgentError(cause);
  }

  static of(thrown: unknown): Setback {
    return thrown instanceof Setback ? thrown : new Setback(thrown);
  }
}

/** Whether a smaller or a repeated request might not meet this error. */
const mayBeSize = (error: unknown): boolean =>
  is(error, "storage_full") ||
  (isOutage(error, "broken", "timed_out", "busy") && error.retryAfter === undefined);

export class Lanes {
  readonly closedBy: Partial<Record<Lane, AgentError>> = {};
  /** The next request is to carry nothing. */
  isProbing = false;
  /** A request with captures has failed, so no later one also asks for documents. */
  areSplit = false;
  #bareFailures = 0;
  /** Since each last moved anything. */
  readonly #tallies: Partial<Record<Lane, { failures: number; strikes: number }>> = {};

  isOpen(lane: Lane): boolean {
    return !this.closedBy[lane];
  }

  close(lane: Lane, error: AgentError): void {
    this.closedBy[lane] ??= error;
  }

  answered(): void {
    this.#bareFailures = 0;
    this.isProbing = false;
  }

  moved(lane: Lane): void {
    this.#tallies[lane] = undefined;
  }

  /** Throws the error if the whole sync should end with it. `shrink` says whether it could. */
  failed({ error, load }: Setback, shrink: () => boolean): void {
    const isBroken = isOutage(error, "broken");
    if (!load) {
      if (isBroken && ++this.#bareFailures < STRIKES) return;
      throw error;
    }
    const { lane } = load;
    // The attachment store may be down while the rest of the hub is not.
    const isLaneAlone = error.kind === "refused" || (lane === "files" && isOutage(error, "busy"));
    if (!isLaneAlone && !mayBeSize(error)) throw error;

    this.isProbing = true;
    const hasSplit = lane === "push" && !this.areSplit;
    this.areSplit ||= hasSplit;
    const tally = (this.#tallies[lane] ??= { failures: 0, strikes: 0 });
    tally.failures++;
    // A link that drops requests at random would shrink them to nothing, so one break is not held against
    // their size.
    if (mayBeSize(error) && ((isBroken && tally.failures === 1) || shrink() || hasSplit)) return;
    if (!isBroken || ++tally.strikes >= STRIKES) this.close(lane, error);
  }
}
