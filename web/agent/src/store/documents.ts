// Stores each operator's documents, sealed under a key of their own. When that key goes, the store deletes
// them.

import { fromBase64, random, toBase64 } from "../protocol/bytes.js";
import type { Changes } from "../protocol/messages.js";
import { importSealKey, openJson, sealJson } from "../protocol/seal.js";
import { under, type Database } from "./database.js";
import { keyedHash, type Vault } from "./keys.js";
import type { Writes } from "./writes.js";

export interface DocumentCache {
  id: string;
  key: string;
  /** The cursor of the last page applied. With none, the next pull starts from nothing. */
  cursor?: string;
}

export interface Document {
  key: string;
  body: unknown;
}

export const newDocumentCache = (): DocumentCache => ({
  id: toBase64(random(16)),
  key: toBase64(random(32)),
});

const hashedName = (cache: DocumentCache, vault: Vault, ...names: string[]): Promise<string> =>
  keyedHash(vault, "document", cache.id, ...names);

export async function applyChanges(
  cache: DocumentCache,
  vault: Vault,
  writes: Writes,
  page: Changes,
): Promise<void> {
  const sealKey = await importSealKey(fromBase64(cache.key));
  const rows = page.map(async ({ collection, key, body }) => {
    const group = await hashedName(cache, vault, collection);
    const name = await hashedName(cache, vault, collection, key);
    return { group, name, sealed: body !== undefined && (await sealJson(sealKey, group, { key, body })) };
  });
  for (const { group, name, sealed } of await Promise.all(rows)) {
    if (sealed) writes.put("documents", [cache.id, group, name], sealed);
    else writes.delete("documents", [cache.id, group, name]);
  }
}

/** A collection's documents, or one of them. Undefined stands for one that is damaged. */
export async function readDocuments(
  database: Database,
  { cache, vault }: { cache: DocumentCache; vault: Vault },
  collection: string,
  key?: string,
): Promise<(Document | undefined)[]> {
  const group = await hashedName(cache, vault, collection);
  const name = key === undefined ? [] : [await hashedName(cache, vault, collection, key)];
  const rows =
    (await database.read("documents", (store) => store.getAll(under(cache.id, group, ...name)))) ?? [];
  const sealKey = await importSealKey(fromBase64(cache.key));
  return Promise.all(rows.map((sealed) => openJson<Document>(sealKey, group, sealed)));
}
