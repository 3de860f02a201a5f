// Where a service token's successors are kept, and in what form.

import { isObject, isText, type Json } from "./json.js";

/** Keeps one secret text through restarts, for all of an app's processes. */
export interface ServiceTokenStore {
  /** Null or undefined if nothing has been saved. */
  load(): Promise<string | null | undefined>;
  /** Replaces the text whole or not at all, and resolves once that is durable. */
  save(text: string): Promise<unknown>;
}

export interface StoredToken {
  token: string;
  /** The token that fetched it. */
  previous?: string;
  /** In seconds, by the hub's clock. It says only which of two is the later, and is 0 for the app's first. */
  expires_at: number;
}

export const isToken = (value: unknown): value is string => isText(value) && /^[!-~]+$/.test(value);

/**
 * The store's entries. Each is keyed by the digest of the configured token, so that configuring a new one
 * starts afresh.
 */
export async function readEntries(store: ServiceTokenStore): Promise<Json> {
  const text = (await store.load()) ?? "";
  try {
    const entries: unknown = text.trim() === "" ? {} : JSON.parse(text);
    if (isObject(entries)) return entries;
  } catch {
    // The parser's message would quote the text.
  }
  throw new Error("it holds something that no verifier wrote");
}

export function storedTokenOf(entry: unknown): StoredToken | undefined {
  const { token, previous, expires_at } = isObject(entry) ? entry : ({} as Json);
  if (!isToken(token) || typeof expires_at !== "number") return undefined;
  return { token, previous: isToken(previous) ? previous : undefined, expires_at };
}
