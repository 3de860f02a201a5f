// Reads the documents that the last sync brought. It needs no network.

import type { Core } from "./core.js";
import { badInput } from "./errors.js";
import { isName, NAME_RULE } from "./protocol/record.js";
import { readSnapshot } from "./state.js";
import { reportLoss } from "./store/metadata.js";
import { readDocuments, type Document } from "./store/documents.js";

export async function read(core: Core, collection: string, key?: string): Promise<Document[]> {
  if (!isName(collection)) throw badInput("bad_collection", `A collection's name must be ${NAME_RULE}.`);
  const snapshot = await readSnapshot(core);
  const { shelf } = snapshot.workingOperator();
  const rows = await readDocuments(
    core.store.database,
    { cache: shelf, vault: snapshot.vault },
    collection,
    key,
  );
  const documents = rows.filter((row) => row !== undefined);
  const count = rows.length - documents.length;
  if (count > 0) {
    await core.store.update(({ metadata, secrets }) => {
      const stored = secrets.operators.find((operator) => operator.shelf.id === shelf.id)?.shelf;
      if (stored?.cursor === undefined) return;
      stored.cursor = undefined;
      const message = `Damaged documents in ${collection}: ${count}. The next sync fetches them again.`;
      reportLoss(metadata, { code: "documents_damaged", count, message });
    });
    core.notifyNewWork();
  }
  return documents.sort((a, b) => (a.key < b.key ? -1 : 1));
}
