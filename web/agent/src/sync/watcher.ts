// The loop that keeps a device in sync by itself.
//
// While all is sent, it keeps one request open at the hub, which answers as soon as there is news. So a
// connected device hears of its revocation at once, without polling.

import type { Core } from "../core.js";
import { asAgentError, is, Unreachable, type AgentError } from "../errors.js";
import { wantsRefresh } from "../operator.js";
import { Situation, stoppage } from "../state.js";
import { MINUTE, SECOND, sleep } from "../time.js";
import { within } from "../job-locks.js";
import { Setback, type Lanes } from "./traffic.js";
import { hasUnsent, Pass } from "./run.js";
import { round } from "./round.js";

/** In seconds, under the idle limits that proxies commonly have. */
const LONGEST_WAIT = 45;
const SHORTEST_WAIT = 5;
const LONGEST_BACK_OFF = 2 * MINUTE;

export class Watcher {
  #failures = 0;
  #wait = LONGEST_WAIT;
  /** The end of the pause that the hub asked for, by `performance.now`. */
  #notBefore = 0;

  constructor(private readonly core: Core) {}

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      // New work or a change of network cuts a back-off short, but never the time that the hub asked for.
      await sleep(this.#notBefore - performance.now(), signal);
      await within(signal, async (stirred) => {
        const stopListening = this.core.events.on(({ type }) => {
          if (type === "stirred") stirred.abort();
        });
        await this.#cycle(signal, stirred.signal).finally(stopListening);
      });
    }
  }

  async #cycle(signal: AbortSignal, stirred: AbortSignal): Promise<void> {
    const pass = new Pass(this.core, signal);
    const failure = await pass.run().then(() => undefined, asAgentError);
    if (signal.aborted || pass.report.wiped) return;
    const trouble = failure ?? pass.refreshFailure ?? pass.lanes.closedBy.pull;
    if (trouble?.kind === "not_allowed") {
      // There is nothing to do before an enrolment, which stirs.
      await sleep(LONGEST_BACK_OFF, stirred);
    } else if (trouble && !pass.isFinished) {
      const pause = this.#planRetry(trouble);
      await sleep(pause, stirred);
    } else {
      // The hub answers, so whatever is stuck must delay neither the rest nor an order.
      if (!trouble) this.#failures = 0;
      await this.#listen(pass.lanes, trouble && performance.now() + this.#planRetry(trouble), stirred);
    }
  }

  /** The back-off doubles with each failure. Half of it is random, so a plant's phones do not return at once. */
  #planRetry(error: AgentError): number {
    const asked = (error instanceof Unreachable && error.retryAfter) || 0;
    const ceiling = Math.min(SECOND * 2 ** this.#failures++, LONGEST_BACK_OFF);
    const after = Math.round(asked + ceiling * (0.5 + Math.random() / 2));
    this.#notBefore = performance.now() + asked;
    this.core.events.emit({ type: "retrying", after, message: error.message });
    return after;
  }

  /** Returns when a sync is called for. With `retryAt`, a refresh that is due waits until then. */
  async #listen(lanes: Lanes, retryAt: number | undefined, stirred: AbortSignal): Promise<void> {
    while (!stirred.aborted) {
      const began = performance.now();
      const wait = Math.min(this.#wait, Math.ceil(((retryAt ?? Infinity) - began) / SECOND));
      if (wait <= 0) return;
      try {
        const plan = { pull: lanes.isOpen("pull") ? "alone" : undefined, followHeld: true, wait } as const;
        const { asked, answer, applied } = await round(this.core, plan, stirred);
        const { morePages, moreOutcomes, hasNoRoomForPages, erased } = applied;
        if (answer.standing !== asked.identity.standing) return;
        if (morePages || moreOutcomes || hasNoRoomForPages || erased) return;
        // An attachment is wanted if another tab closed half-way through it.
        if (retryAt === undefined && (answer.wanted.length > 0 || (await this.#isSyncDue()))) return;
        // Nothing makes a hub answer early with no news but its stopping. Do not spin on it.
        await sleep(began + 250 - performance.now(), stirred);
      } catch (thrown) {
        await this.#brokeOff(thrown, performance.now() - began, stirred);
        return;
      }
    }
  }

  async #brokeOff(thrown: unknown, after: number, stirred: AbortSignal): Promise<void> {
    const { error } = Setback.of(thrown);
    if (is(error, "cancelled")) return;
    // Something on the path may end quiet connections. Stay under its limit.
    if (after > SHORTEST_WAIT * SECOND) {
      this.#wait = Math.max(Math.floor((Math.min(after / SECOND, this.#wait) * 2) / 3), SHORTEST_WAIT);
    }
    await sleep(this.#planRetry(error), stirred);
  }

  async #isSyncDue(): Promise<boolean> {
    const contents = await this.core.store.read();
    if (stoppage(contents)) return true;
    const { now } = new Situation(this.core, contents);
    const isRefreshDue = contents.secrets.operators.some((operator) => wantsRefresh(operator, now));
    // A tab that closed just after a capture may not have told this one.
    return isRefreshDue || hasUnsent(this.core, true);
  }
}
