// Each operator's documents, sealed under a key of their own. The store deletes a shelf with its key.

import { fromBase64, random, toBase64 } from "../protocol/bytes.js";
import type { Page } from "../protocol/messages.js";
import { importSealKey, openJson, sealJson } from "../protocol/seal.js";
import { under, type Database } from "./database.js";
import { peppered, type Vault } from "./keys.js";
import type { Writes } from "./writes.js";

export interface Shelf {
  id: string;
  key: string;
  /** From the last page applied. With none, the next pull starts from nothing. */
  cursor?: string;
}

export interface Document {
  key: string;
  body: unknown;
}

export const newShelf = (): Shelf => ({ id: toBase64(random(16)), key: toBase64(random(32)) });

const nameOn = (shelf: Shelf, vault: Vault, ...names: string[]): Promise<string> =>
  peppered(vault, "document", shelf.id, ...names);

export async function shelve(shelf: Shelf, vault: Vault, writes: Writes, page: Page): Promise<void> {
  const sealKey = await importSealKey(fromBase64(shelf.key));
  const rows = page.map(async ({ collection, key, body }) => {
    const [group, name] = [
      await nameOn(shelf, vault, collection),
      await nameOn(shelf, vault, collection, key),
    ];
    return { group, name, sealed: body !== undefined && (await sealJson(sealKey, group, { key, body })) };
  });
  for (const { group, name, sealed } of await Promise.all(rows)) {
    if (sealed) writes.put("documents", [shelf.id, group, name], sealed);
    else writes.delete("documents", [shelf.id, group, name]);
  }
}

/** A collection's documents, or one of them. Undefined stands for one that is damaged. */
export async function readShelf(
  database: Database,
  { shelf, vault }: { shelf: Shelf; vault: Vault },
  collection: string,
  key?: string,
): Promise<(Document | undefined)[]> {
  const group = await nameOn(shelf, vault, collection);
  const name = key === undefined ? [] : [await nameOn(shelf, vault, collection, key)];
  const rows =
    (await database.read("documents", (store) => store.getAll(under(shelf.id, group, ...name)))) ?? [];
  const sealKey = await importSealKey(fromBase64(shelf.key));
  return Promise.all(rows.map((sealed) => openJson<Document>(sealKey, group, sealed)));
}
