// Keeps tabs and the service worker from doing the same job at once, through Web Locks.

import { cancelled } from "./errors.js";
import { SECOND } from "./time.js";

export type Job = "store" | "enroll" | "refresh" | "sync" | "watch" | "pin";

/** How long to wait for another tab that is doing the same job. */
export const JOB_LOCK_TIMEOUT = 30 * SECOND;

/** Runs `work` with a controller that also aborts when `parent` does. */
export async function withChildAbort<T>(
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

export class JobLocks {
  constructor(private readonly name: string) {}

  /**
   * Runs `work` under the job's lock.
   *
   * The lock only saves work: the store and the protocol are safe against doing a job twice at once. Its
   * holder may be a tab that the browser has frozen, so after `timeout` the lock is stolen.
   */
  async run<T>(job: Job, timeout: number, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const done = await this.runIfFree(job, timeout, work, signal);
    if (done) return done.result;
    if (signal?.aborted) throw cancelled();
    const stolen = await this.#hold(job, { steal: true }, work);
    return stolen ? stolen.result : work();
  }

  /** As `run`, but never steals the lock. Gives nothing if the lock was not free in time. */
  runIfFree<T>(job: Job, timeout: number, work: () => Promise<T>, signal?: AbortSignal): Promise<Done<T>> {
    return withChildAbort(signal, (waiting) => {
      const timer = setTimeout(waiting.abort.bind(waiting), timeout);
      return this.#hold(job, { signal: waiting.signal }, work).finally(() => {
        clearTimeout(timer);
      });
    });
  }

  /**
   * Runs `work` while no other tab does. With `steal`, it takes the job from the tab that has it. The signal
   * given to `work` aborts if another tab steals the job. Returns when this tab no longer has the job, for
   * whatever reason.
   */
  lead(
    job: Job,
    steal: boolean,
    signal: AbortSignal,
    work: (holding: AbortSignal) => Promise<void>,
  ): Promise<void> {
    return withChildAbort(signal, async (holding) => {
      await this.#hold(job, steal ? { steal } : { signal }, () => work(holding.signal), holding);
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
