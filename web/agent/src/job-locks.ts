// Turns across tabs and the service worker, through Web Locks.

import { cancelled } from "./errors.js";
import { SECOND } from "./time.js";

export type Job = "store" | "enroll" | "refresh" | "sync" | "watch" | "pin";

/** How long to wait for another tab that is making the same request. */
export const PATIENT = 30 * SECOND;

/** Runs `work` with a controller that also aborts when `parent` does. */
export async function within<T>(
  parent: AbortSignal | undefined,
  work: (controller: AbortController) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const abort = (): void => {
    controller.abort();
  };
  if (parent?.aborted) abort();
  parent?.addEventListener("abort", abort);
  try {
    return await work(controller);
  } finally {
    parent?.removeEventListener("abort", abort);
  }
}

type Done<T> = { result: T } | undefined;

export class Turns {
  constructor(private readonly name: string) {}

  /**
   * Waits for others to finish the same job, so that it is done once. A turn only saves work: the store and
   * the protocol are safe against doing a job twice at once. So after `patience` it is taken from a tab that
   * its browser may have frozen.
   */
  async take<T>(job: Job, patience: number, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const done = await this.takeIfFree(job, patience, work, signal);
    if (done) return done.result;
    if (signal?.aborted) throw cancelled();
    const stolen = await this.#hold(job, { steal: true }, work);
    return stolen ? stolen.result : work();
  }

  /** Gives nothing if the turn did not come in time. */
  takeIfFree<T>(job: Job, patience: number, work: () => Promise<T>, signal?: AbortSignal): Promise<Done<T>> {
    return within(signal, (waiting) => {
      const timer = setTimeout(waiting.abort.bind(waiting), patience);
      return this.#hold(job, { signal: waiting.signal }, work).finally(() => {
        clearTimeout(timer);
      });
    });
  }

  /**
   * Runs `work` while no other tab does. Its signal aborts when another takes the job over, which this call
   * does itself with `steal`. Returns when the turn is over, however that came about.
   */
  lead(
    job: Job,
    steal: boolean,
    signal: AbortSignal,
    work: (turn: AbortSignal) => Promise<void>,
  ): Promise<void> {
    return within(signal, async (turn) => {
      await this.#hold(job, steal ? { steal } : { signal }, () => work(turn.signal), turn);
    });
  }

  /** Work that has begun is waited for, even if its lock is taken away. */
  async #hold<T>(
    job: Job,
    options: LockOptions,
    work: () => Promise<T>,
    lost?: AbortController,
  ): Promise<Done<T>> {
    let working = undefined as Promise<T> | undefined;
    await navigator.locks
      .request(`${this.name}:${job}`, options, () => (working = work()))
      .catch(() => lost?.abort());
    return working && { result: await working };
  }
}
