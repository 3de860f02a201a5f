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

export class Turns {
  constructor(private readonly name: string) {}

  /**
   * Waits for others to finish the same job, so that it is done once. A turn only saves work: the store and
   * the protocol are safe against doing a job twice at once. So a tab that its browser has frozen is not
   * waited for beyond `patience`.
   */
  async take<T>(
    job: Job,
    patience: number,
    work: (hasTurn: boolean) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    let working: Promise<T> | undefined;
    await within(signal, async (waiting) => {
      const timer = setTimeout(waiting.abort.bind(waiting), patience);
      const granted = (): Promise<T> => (working = work(true));
      await navigator.locks
        .request(this.#lock(job), { signal: waiting.signal }, granted)
        .catch(() => undefined);
      clearTimeout(timer);
    });
    if (working) return working;
    if (signal?.aborted) throw cancelled();
    return work(false);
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
      let working: Promise<void> | undefined;
      const granted = (): Promise<void> => (working = work(turn.signal));
      await navigator.locks.request(this.#lock(job), steal ? { steal } : { signal }, granted).catch(() => {
        turn.abort();
      });
      await working;
    });
  }

  #lock(job: Job): string {
    return `${this.name}:${job}`;
  }
}
