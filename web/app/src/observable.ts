// A value outside any component, which components can follow.

import { useLayoutEffect, useState } from "preact/hooks";

export class Cell<T> {
  readonly #followers = new Set<() => void>();

  constructor(public value: T) {}

  set(value: T): void {
    this.value = value;
    for (const follower of this.#followers) follower();
  }

  follow(follower: () => void): () => void {
    this.#followers.add(follower);
    return () => this.#followers.delete(follower);
  }
}

export function useCell<T>(cell: Cell<T>): T {
  const [, show] = useState({ value: cell.value });
  useLayoutEffect(
    () =>
      cell.follow(() => {
        show({ value: cell.value });
      }),
    [cell],
  );
  return cell.value;
}

/** Runs `work` one at a time. Calls that come meanwhile become one more run, so the latest always counts. */
export function coalesced(work: () => Promise<void>): () => Promise<void> {
  let [running, next] = [Promise.resolve(), undefined as Promise<void> | undefined];
  return () =>
    (next ??= running.then(() => {
      next = undefined;
      const done = work();
      running = done.catch(() => undefined);
      return done;
    }));
}
