// Waits for something that happens in another process.

import { setTimeout as sleep } from "node:timers/promises";

/** Tries `check` until it stops throwing. The limit is there to end a failing test, not to time it. */
export async function eventually<T>(check: () => T | Promise<T>, limitSeconds = 60): Promise<T> {
  const deadline = performance.now() + limitSeconds * 1000;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (performance.now() > deadline) throw error;
      await sleep(25);
    }
  }
}
