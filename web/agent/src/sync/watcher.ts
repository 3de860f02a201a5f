// The loop that keeps a device in sync by itself.
//
// When everything is sent, it long-polls: it keeps one request open, which the hub answers as soon as it has
// news. So a connected device learns of its revocation at once.

import type { Core } from "../core.js";
import { asAgentError, is, Unreachable, type AgentError } from "../errors.js";
import { wantsRefresh } from "../operator.js";
import { Snapshot, deviceBlock } from "../state.js";
import { MINUTE, SECOND, sleep } from "../time.js";
import { withChildAbort } from "../job-locks.js";
import { RequestFailure, type TrafficHealth } from "./traffic.js";
import { hasUnsent, SyncRun } from "./run.js";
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
      await withChildAbort(signal, async (woken) => {
        const stopListening = this.core.events.on(({ type }) => {
          if (type === "stirred") woken.abort();
        });
        await this.#cycle(signal, woken.signal).finally(stopListening);
      });
    }
  }

  async #cycle(signal: AbortSignal, woken: AbortSignal): Promise<void> {
    const syncRun = new SyncRun(this.core, signal);
    const failure = await syncRun.run().then(() => undefined, asAgentError);
    if (signal.aborted || syncRun.report.wiped) return;
    const problem = failure ?? syncRun.refreshFailure ?? syncRun.health.disabledBy.documents;
    if (problem?.kind === "not_allowed") {
      // There is nothing to do until an enrolment, which ends this sleep.
      await sleep(LONGEST_BACK_OFF, woken);
    } else if (problem && !syncRun.isFinished) {
      const pause = this.#planRetry(problem);
      await sleep(pause, woken);
    } else {
      // The hub can be reached. Whatever is stuck must not delay other work or a revocation.
      if (!problem) this.#failures = 0;
      await this.#longPoll(syncRun.health, problem && performance.now() + this.#planRetry(problem), woken);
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

  /** Long-polls until a sync is needed. With `retryAt`, a refresh that is due waits until then. */
  async #longPoll(health: TrafficHealth, retryAt: number | undefined, woken: AbortSignal): Promise<void> {
    while (!woken.aborted) {
      const began = performance.now();
      const wait = Math.min(this.#wait, Math.ceil(((retryAt ?? Infinity) - began) / SECOND));
      if (wait <= 0) return;
      try {
        const plan = {
          pull: health.isEnabled("documents") ? "alone" : undefined,
          followHeld: true,
          wait,
        } as const;
        const { outgoing, answer, applied } = await round(this.core, plan, woken);
        const { morePages, moreOutcomes, hasNoRoomForPages, erased } = applied;
        if (answer.standing !== null && answer.standing !== outgoing.identity.standing) return;
        if (morePages || moreOutcomes || hasNoRoomForPages || erased) return;
        // An attachment is wanted if another tab closed half-way through it.
        if (retryAt === undefined && (answer.wanted.length > 0 || (await this.#isSyncDue()))) return;
        // A hub that is shutting down answers early with no news. Pause, so as not to spin.
        await sleep(began + 250 - performance.now(), woken);
      } catch (thrown) {
        await this.#longPollFailed(thrown, performance.now() - began, woken);
        return;
      }
    }
  }

  async #longPollFailed(thrown: unknown, after: number, woken: AbortSignal): Promise<void> {
    const { error } = RequestFailure.of(thrown);
    if (is(error, "cancelled")) return;
    // Something on the network path may close idle connections. Stay under its timeout.
    if (after > SHORTEST_WAIT * SECOND) {
      this.#wait = Math.max(Math.floor((Math.min(after / SECOND, this.#wait) * 2) / 3), SHORTEST_WAIT);
    }
    await sleep(this.#planRetry(error), woken);
  }

  async #isSyncDue(): Promise<boolean> {
    const contents = await this.core.store.read();
    if (deviceBlock(contents)) return true;
    const { now } = new Snapshot(this.core, contents);
    const isRefreshDue = contents.secrets.operators.some((operator) => wantsRefresh(operator, now));
    // A tab that closed just after a capture may not have told this one.
    return isRefreshDue || hasUnsent(this.core, true);
  }
}
