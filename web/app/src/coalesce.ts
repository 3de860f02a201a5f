// Merges calls that come while the same work is running.

/** Runs `work` one at a time. Calls that come meanwhile become one more run, so the latest always counts. */
export function coalesced(work: () => Promise<void>): () => Promise<void> {
  let running = Promise.resolve();
  let next: Promise<void> | undefined;
  return () =>
    (next ??= running.then(() => {
      next = undefined;
      const done = work();
      running = done.catch(() => undefined);
      return done;
    }));
}
