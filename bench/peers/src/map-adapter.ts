// Storage for oidc-provider. Its bundled adapter keeps only the latest thousand or so entries, so it forgets
// used tokens and proofs, and it walks all of a grant's tokens on every write, so it slows as a chain grows.

import type { Adapter, AdapterPayload } from "oidc-provider";

/** One for each model. Nothing is evicted: a run is short, and the provider checks expiry itself. */
export class MapAdapter implements Adapter {
  readonly #entries = new Map<string, AdapterPayload>();

  upsert(id: string, payload: AdapterPayload): Promise<void> {
    this.#entries.set(id, payload);
    return Promise.resolve();
  }

  find(id: string): Promise<AdapterPayload | undefined> {
    return Promise.resolve(this.#entries.get(id));
  }

  findByUid(): Promise<never> {
    return Promise.reject(new Error("the benchmark has no browser sessions"));
  }

  findByUserCode(): Promise<never> {
    return Promise.reject(new Error("the benchmark has no device flow"));
  }

  consume(id: string): Promise<void> {
    const entry = this.#entries.get(id);
    if (entry) entry.consumed = Math.floor(Date.now() / 1000);
    return Promise.resolve();
  }

  destroy(id: string): Promise<void> {
    this.#entries.delete(id);
    return Promise.resolve();
  }

  /** A scan, because an index would cost every refresh and only a reused token gets here. */
  revokeByGrantId(grantId: string): Promise<void> {
    for (const [id, entry] of this.#entries) if (entry.grantId === grantId) this.#entries.delete(id);
    return Promise.resolve();
  }
}
