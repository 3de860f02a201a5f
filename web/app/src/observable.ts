// A value outside any component, which components can subscribe to.

import { useLayoutEffect, useState } from "preact/hooks";

export class Observable<T> {
  readonly #subscribers = new Set<() => void>();

  constructor(public value: T) {}

  set(value: T): void {
    this.value = value;
    for (const subscriber of this.#subscribers) subscriber();
  }

  subscribe(subscriber: () => void): () => void {
    this.#subscribers.add(subscriber);
    return () => this.#subscribers.delete(subscriber);
  }
}

export function useObservable<T>(observable: Observable<T>): T {
  const [, rerender] = useState({ value: observable.value });
  useLayoutEffect(
    () =>
      observable.subscribe(() => {
        rerender({ value: observable.value });
      }),
    [observable],
  );
  return observable.value;
}
