// Reading the documents that the last sync brought. It needs no network.

import type { Core } from "./core.js";
import { badInput } from "./errors.js";
import { isName, NAME_RULE } from "./protocol/record.js";
import { observe } from "./state.js";
import { reportLoss } from "./store/metadata.js";
import { readShelf, type Document } from "./store/documents.js";

export async function read(core: Core, collection: string, key?: string): Promise<Document[]> {
  if (!isName(collection)) throw badInput("bad_collection", `A collection's name must be ${NAME_RULE}.`);
  const situation = await observe(core);
  const { shelf } = situation.working();
  const rows = await readShelf(core.store.database, { shelf, vault: situation.vault }, collection, key);
  const documents = rows.filter((row) => row !== undefined);
  const count = rows.length - documents.length;
  if (count > 0) {
    await core.store.update(({ ledger, secrets }) => {
      const stored = secrets.operators.find((operator) => operator.shelf.id === shelf.id)?.shelf;
      if (stored?.cursor === undefined) return;
      stored.cursor = undefined;
      const message = `Damaged documents in ${collection}: ${count}. The next sync fetches them again.`;
      reportLoss(ledger, { code: "documents_damaged", count, message });
    });
    core.stir();
  }
  return documents.sort((a, b) => (a.key < b.key ? -1 : 1));
}
