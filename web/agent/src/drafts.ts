// Stores drafts: unfinished work that is sealed, and shown only to its author. A draft is a JSON value and
// some named files.
//
// Drafts outlive a sign-out by a week, so that a forgotten PIN costs no work. They are erased at once when
// the hub removes their author or revokes the device.

import type { Core } from "./core.js";
import { badInput, messageOf } from "./errors.js";
import { findOperator, idOf, type AuthorOptions } from "./operator.js";
import { utf8 } from "./protocol/bytes.js";
import { ATTACHMENT_BYTES, PAYLOAD_BYTES } from "./protocol/limits.js";
import { toJson } from "./protocol/record.js";
import { open, openJson, seal, sealJson } from "./protocol/seal.js";
import { readSnapshot, Snapshot } from "./state.js";
import { under, type Database, type DraftPart } from "./store/database.js";
import { keyedHash } from "./store/keys.js";
import type { Contents } from "./store/store.js";
import type { Writes } from "./store/writes.js";
import { DAY } from "./time.js";

const KEEP_FOR = 7 * DAY;

export interface Draft {
  /** Undefined if only files have been saved. */
  value: unknown;
  files: Map<string, File>;
}

interface PartDescription {
  draft: string;
  value?: unknown;
  file?: { slot: string; name: string; type: string };
}

/** The start of the key of each of a draft's parts. */
const keyPrefixOf = async (
  snapshot: Snapshot,
  name: string,
  author?: string,
): Promise<[author: string, name: string]> => [
  idOf(snapshot.workingOperator(author)),
  await keyedHash(snapshot.vault, "draft", name),
];

export const draftRange = async (snapshot: Snapshot, name: string, author?: string): Promise<IDBKeyRange> =>
  under(...(await keyPrefixOf(snapshot, name, author)));

async function savePart(
  core: Core,
  about: PartDescription,
  options: AuthorOptions,
  file?: File,
): Promise<void> {
  const began = await readSnapshot(core);
  const { vault } = began;
  // The author is fixed first, so that a change of shift meanwhile cannot give the draft to the next
  // operator.
  const [author, name] = await keyPrefixOf(began, about.draft, options.author);
  const slot = about.file ? await keyedHash(vault, "slot", about.file.slot) : "";
  const content = file && (await seal(vault.secrets, utf8(slot), new Uint8Array(await file.arrayBuffer())));
  const part: DraftPart = { about: await sealJson(vault.secrets, author, about), content };
  const isRemoval = about.file && !file;
  await core.store[isRemoval ? "update" : "append"]((contents, writes) => {
    const snapshot = new Snapshot(core, contents);
    if (!findOperator(contents, author)) throw snapshot.refusal();
    if (isRemoval) writes.delete("drafts", [author, name, slot]);
    else writes.put("drafts", [author, name, slot], part);
  });
}

export async function saveDraft(
  core: Core,
  draft: string,
  value: unknown,
  options: AuthorOptions,
): Promise<void> {
  let json: string;
  try {
    json = toJson(value);
  } catch (error) {
    throw badInput("not_json", `The draft has no JSON form: ${messageOf(error)}.`);
  }
  if (utf8(json).length > PAYLOAD_BYTES)
    throw badInput("too_large", "The draft is over the limit of 256 KiB.");
  await savePart(core, { draft, value: JSON.parse(json) }, options);
}

export async function saveDraftFile(
  core: Core,
  draft: string,
  slot: string,
  file: File | undefined,
  options: AuthorOptions,
): Promise<void> {
  if (file && file.size > ATTACHMENT_BYTES)
    throw badInput("too_large", "The file is over the limit of 100 MiB.");
  await savePart(
    core,
    { draft, file: { slot, name: file?.name ?? "", type: file?.type ?? "" } },
    options,
    file,
  );
}

interface OpenedPart {
  about: PartDescription;
  content: DraftPart["content"];
}

async function partsIn(core: Core, snapshot: Snapshot, range: IDBKeyRange): Promise<OpenedPart[]> {
  const parts = (await core.store.database.read("drafts", (store) => store.getAll(range))) ?? [];
  const opened: OpenedPart[] = [];
  for (const part of parts) {
    const about = await openJson<PartDescription>(
      snapshot.vault.secrets,
      idOf(snapshot.workingOperator()),
      part.about,
    );
    if (about) opened.push({ about, content: part.content });
  }
  return opened;
}

export async function readDraft(core: Core, name: string): Promise<Draft | undefined> {
  const snapshot = await readSnapshot(core);
  const parts = await partsIn(core, snapshot, await draftRange(snapshot, name));
  const draft: Draft = { value: undefined, files: new Map() };
  for (const { about, content } of parts) {
    const { value, file } = about;
    if (!file) {
      draft.value = value;
      continue;
    }
    const slot = await keyedHash(snapshot.vault, "slot", file.slot);
    const bytes = await open(snapshot.vault.secrets, utf8(slot), content);
    if (bytes) draft.files.set(file.slot, new File([bytes], file.name, { type: file.type }));
  }
  return parts.length > 0 ? draft : undefined;
}

export async function draftNames(core: Core): Promise<string[]> {
  const snapshot = await readSnapshot(core);
  const parts = await partsIn(core, snapshot, under(idOf(snapshot.workingOperator())));
  return [...new Set(parts.map(({ about }) => about.draft))].sort();
}

export async function discardDraft(core: Core, name: string, { author }: AuthorOptions): Promise<void> {
  await core.store.update(async (contents, writes) => {
    writes.delete("drafts", await draftRange(new Snapshot(core, contents), name, author));
  });
}

export async function dropAbandonedDrafts(
  database: Database,
  contents: Contents,
  writes: Writes,
  now: number,
): Promise<void> {
  const keys = (await database.read("drafts", (store) => store.getAllKeys())) ?? [];
  const leftAt: Record<string, number> = {};
  for (const author of new Set(keys.map(([id]) => id))) {
    if (findOperator(contents, author)) continue;
    // The stored time may be from a clock that ran ahead.
    const left = Math.min(contents.secrets.leftAt?.[author] ?? now, now);
    if (now - left > KEEP_FOR) writes.delete("drafts", under(author));
    else leftAt[author] = left;
  }
  contents.secrets.leftAt = leftAt;
}
