// Where used proofs and each sign-in's last activity are kept.

/** Give several processes one store, and a proof works once and activity counts across all of them. */
export interface Store {
  get(key: string): Promise<string | null | undefined>;
  set(key: string, value: string, ttlSeconds: number): Promise<unknown>;
  /** Sets the key only if it is absent, in one atomic step, and says whether it did. */
  add(key: string, value: string, ttlSeconds: number): Promise<boolean>;
}

const SWEEP_EVERY_MS = 60_000;

export class MemoryStore implements Store {
  readonly #entries = new Map<string, { value: string; until: number }>();
  #sweptAt = performance.now();

  get(key: string): Promise<string | undefined> {
    return Promise.resolve(this.#read(key));
  }

  set(key: string, value: string, ttlSeconds: number): Promise<void> {
    this.#write(key, value, ttlSeconds);
    return Promise.resolve();
  }

  add(key: string, value: string, ttlSeconds: number): Promise<boolean> {
    const isNew = this.#read(key) === undefined;
    if (isNew) this.#write(key, value, ttlSeconds);
    return Promise.resolve(isNew);
  }

  #read(key: string): string | undefined {
    const entry = this.#entries.get(key);
    return entry && entry.until > performance.now() ? entry.value : undefined;
  }

  #write(key: string, value: string, ttlSeconds: number): void {
    const now = performance.now();
    if (now - this.#sweptAt > SWEEP_EVERY_MS) {
      this.#sweptAt = now;
      for (const [old, { until }] of this.#entries) if (until <= now) this.#entries.delete(old);
    }
    this.#entries.set(key, { value, until: now + ttlSeconds * 1000 });
  }
}
