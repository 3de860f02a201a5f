// Units of time in milliseconds, a stopwatch and a sleep.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

/** Gives a function that says how long ago this call was, sleep included. */
export function stopwatch(): () => number {
  const wall = Date.now();
  const count = performance.now();
  return () => Math.ceil(Math.max(Date.now() - wall, performance.now() - count));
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
