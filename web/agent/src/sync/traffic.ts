// Tracks failures by kind of traffic, so that one kind cannot hold up the others.
//
// After a request fails, the next is a probe that carries no captures, documents or attachments. If the probe
// fails too, the network is down. If it works, the agent has learnt the device's standing, and blames the
// kind of traffic that failed. Requests of that kind then shrink. When they cannot shrink further, that kind
// is disabled for the rest of the sync.

import { asAgentError, is, isOutage, type AgentError } from "../errors.js";

/** Failures in a row, with nothing left to shrink, before a kind of traffic or the whole sync gives up. */
const MAX_FAILURES = 5;

export type Traffic = "captures" | "documents" | "attachments";

/** A failed request. `load` is what it carried, if it carried any traffic. */
export class RequestFailure extends Error {
  readonly error: AgentError;

  constructor(
    cause: unknown,
    readonly load?: { traffic: Traffic; bytes: number },
  ) {
    super();
    this.error = asAgentError(cause);
  }

  static of(thrown: unknown): RequestFailure {
    return thrown instanceof RequestFailure ? thrown : new RequestFailure(thrown);
  }
}

/** Whether a smaller or a repeated request might succeed. */
const isRetryable = (error: unknown): boolean =>
  is(error, "storage_full") ||
  (isOutage(error, "broken", "timed_out", "busy") && error.retryAfter === undefined);

export class TrafficHealth {
  readonly disabledBy: Partial<Record<Traffic, AgentError>> = {};
  /** The next request is a probe. */
  isProbing = false;
  /** A request with captures has failed, so no later one also asks for documents. */
  pullsSeparately = false;
  #emptyRequestFailures = 0;
  /** The failures of each kind of traffic since it last made progress. */
  readonly #counts: Partial<Record<Traffic, { failures: number; failuresAtMinSize: number }>> = {};

  isEnabled(traffic: Traffic): boolean {
    return !this.disabledBy[traffic];
  }

  disable(traffic: Traffic, error: AgentError): void {
    this.disabledBy[traffic] ??= error;
  }

  recordAnswer(): void {
    this.#emptyRequestFailures = 0;
    this.isProbing = false;
  }

  recordProgress(traffic: Traffic): void {
    this.#counts[traffic] = undefined;
  }

  /**
   * Records a failed request, and throws its error if that should end the whole sync. `shrink` tries to make
   * the next request smaller, and returns whether it could.
   */
  recordFailure({ error, load }: RequestFailure, shrink: () => boolean): void {
    const isBroken = isOutage(error, "broken");
    if (!load) {
      if (isBroken && ++this.#emptyRequestFailures < MAX_FAILURES) return;
      throw error;
    }
    const { traffic } = load;
    // The attachment store may be down while the rest of the hub is not.
    const affectsOnlyThisTraffic =
      error.kind === "refused" || (traffic === "attachments" && isOutage(error, "busy"));
    if (!affectsOnlyThisTraffic && !isRetryable(error)) throw error;

    this.isProbing = true;
    const hasJustSeparated = traffic === "captures" && !this.pullsSeparately;
    this.pullsSeparately ||= hasJustSeparated;
    const counts = (this.#counts[traffic] ??= { failures: 0, failuresAtMinSize: 0 });
    counts.failures++;
    // The first broken connection does not count against the size. Otherwise a network that drops requests at
    // random would shrink them to nothing.
    if (isRetryable(error) && ((isBroken && counts.failures === 1) || shrink() || hasJustSeparated)) return;
    if (!isBroken || ++counts.failuresAtMinSize >= MAX_FAILURES) this.disable(traffic, error);
  }
}
