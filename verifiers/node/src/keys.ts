// The hub's signing keys, kept in step with the ids that the feed lists.

import { importJWK, type CryptoKey, type JWK } from "jose";
import type { Hub } from "./hub.js";
import { hubUnavailable } from "./refusal.js";
import { isText, type Json } from "./json.js";

/** Anyone can send a token with a new `kid`, so the fetches that those cause are spaced out. */
const REFETCH_EVERY_MS = 10_000;

export interface Key {
  algorithm: "ES256" | "RS256";
  material: CryptoKey | Uint8Array;
}

export class Keys {
  readonly #hub: Hub;
  readonly #report: (error: unknown) => void;
  /** Null stands for a key that is published and is of no use here. */
  readonly #keys = new Map<string, Key | null>();
  /** A slow or cached answer must not bring one of these back. */
  readonly #withdrawn = new Set<string>();
  #listed = new Set<string>();
  #fetching: Promise<void> | undefined;
  #lastFetchFailed = false;
  #refetchedAt = -Infinity;

  constructor(hub: Hub, report: (error: unknown) => void) {
    this.#hub = hub;
    this.#report = report;
  }

  async find(id: string): Promise<Key | undefined> {
    if (!this.#keys.has(id) && !this.#withdrawn.has(id)) {
      if (!this.#fetching && performance.now() - this.#refetchedAt >= REFETCH_EVERY_MS) {
        this.#refetchedAt = performance.now();
        this.#fetch().catch(this.#report);
      }
      await this.#fetching?.catch(() => undefined);
      // The key may well be good, and a network fault must sign nobody out.
      if (!this.#keys.has(id) && (this.#lastFetchFailed || this.#listed.has(id))) throw hubUnavailable();
    }
    return this.#keys.get(id) ?? undefined;
  }

  /** Drops at once every key that is not listed, then fetches those that are new. */
  async keepOnly(ids: string[]): Promise<void> {
    for (const id of this.#listed) this.#withdrawn.add(id);
    this.#listed = new Set(ids);
    for (const id of ids) this.#withdrawn.delete(id);
    this.#dropUnlisted();
    const isComplete = (): boolean => ids.every((id) => this.#keys.has(id));
    if (isComplete()) return;
    // A fetch that is under way may have been answered before these keys were made.
    await this.#fetching?.catch(() => undefined);
    if (!isComplete()) await this.#fetch();
    this.#dropUnlisted();
  }

  #dropUnlisted(): void {
    for (const id of this.#keys.keys()) {
      if (this.#listed.has(id)) continue;
      this.#keys.delete(id);
      this.#withdrawn.add(id);
    }
  }

  #fetch(): Promise<void> {
    return (this.#fetching ??= this.#load().finally(() => (this.#fetching = undefined)));
  }

  async #load(): Promise<void> {
    this.#lastFetchFailed = true;
    for (const jwk of await this.#hub.keys()) {
      const key = await usable(jwk);
      if (isText(jwk.kid) && !this.#withdrawn.has(jwk.kid)) this.#keys.set(jwk.kid, key);
    }
    this.#lastFetchFailed = false;
  }
}

/** The key's type decides its algorithm, so a token's header has no say in it. */
async function usable(jwk: Json): Promise<Key | null> {
  const algorithm =
    jwk.kty === "RSA" ? "RS256" : jwk.kty === "EC" && jwk.crv === "P-256" ? "ES256" : undefined;
  if (!algorithm || (jwk.alg ?? algorithm) !== algorithm || (jwk.use ?? "sig") !== "sig") return null;
  return importJWK(jwk as JWK, algorithm).then(
    (material) => ({ algorithm, material }),
    () => null,
  );
}
