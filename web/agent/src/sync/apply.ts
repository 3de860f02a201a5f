// Stores a proven answer.
//
// Another tab may have changed the store while the request was out. So each part applies only if what it is
// about is still as it was. Orders, receipts and documents are stored one after another, in that order, so
// that storage too full for the later ones cannot undo the earlier.

import type { Core } from "../core.js";
import { is } from "../errors.js";
import { issueOf, idOf, removeOperator, sidOf, type Operator } from "../operator.js";
import type { Answer, Page, Verdict } from "../protocol/messages.js";
import { under } from "../store/database.js";
import type { Identity } from "../store/metadata.js";
import { newShelf, shelve } from "../store/documents.js";
import type { Contents } from "../store/store.js";
import type { Writes } from "../store/writes.js";
import type { Outgoing } from "./outgoing.js";
import { noReceipts, storeReceipts, type Receipts } from "./receipts.js";
import { beginWipe } from "./wipe.js";

export interface Heard {
  answer: Answer;
  epoch: number;
  /** One for each verdict that has a page, in order. */
  pages: Page[];
  pageBytes: number;
  sinceSent: () => number;
}

export interface Applied extends Receipts {
  pulled: number;
  morePages: boolean;
  hasNoRoomForPages: boolean;
  /** Somebody's tokens or documents were erased. */
  erased: boolean;
}

/** The stored identity, if it is still the one that asked and has not been wiped meanwhile. */
function asker({ ledger: { identity } }: Contents, { device }: Answer): Identity | undefined {
  return identity?.certified.device === device && identity.standing !== "wiped" ? identity : undefined;
}

/** The operator whom a verdict is about: as stored now, and as they were when asking. */
function subject(contents: Contents, asked: Outgoing, { sid }: Verdict): [Operator, Operator] | undefined {
  const [stored, before] = [contents.secrets, asked].map(({ operators }) =>
    operators.find((operator) => sidOf(operator) === sid),
  );
  return stored && before && [stored, before];
}

export async function apply(core: Core, asked: Outgoing, heard: Heard): Promise<Applied> {
  const { store } = core;
  const { answer } = heard;
  const erased =
    answer.standing === "active"
      ? await store.update((contents, writes) => storeVerdicts(contents, writes, asked, heard))
      : await beginWipe(core, answer.device);
  if (erased) {
    core.announce();
    core.events.emit({ type: "documents" });
  }

  const receipts = await store.update((contents, writes) => {
    const identity = asker(contents, answer);
    if (!identity) return noReceipts();
    identity.epoch = Math.max(identity.epoch, heard.epoch);
    identity.time = core.reckoning.corrected(identity.time, answer.time, heard.sinceSent());
    identity.lastSync = identity.time.floor;
    const { ledger } = contents;
    ledger.signOuts = ledger.signOuts.filter((sid) => !asked.request.sign_outs?.includes(sid));
    return storeReceipts(core, { ledger, identity, writes }, asked, answer);
  });

  const applied = { ...receipts, erased, pulled: 0, morePages: false, hasNoRoomForPages: false };
  for (const [index, told] of answer.operators.filter(({ page }) => page).entries()) {
    applied.morePages ||= !!told.page?.more;
    try {
      applied.pulled += await storePage(core, asked, told, heard.pages[index] ?? []);
    } catch (error) {
      if (!is(error, "storage_full")) throw error;
      applied.hasNoRoomForPages = true;
    }
  }
  if (applied.pulled > 0) core.events.emit({ type: "documents" });
  return applied;
}

/** Returns whether anything was erased. */
function storeVerdicts(contents: Contents, writes: Writes, asked: Outgoing, heard: Heard): boolean {
  let erased = false;
  for (const told of asker(contents, heard.answer) ? heard.answer.operators : []) {
    const [stored, before] = subject(contents, asked, told) ?? [];
    if (!stored || !before) continue;
    const { verdict, code, message, page } = told;
    if (verdict === "removed") {
      removeOperator(contents, stored, { code, message });
      writes.delete("drafts", under(idOf(stored)));
      erased = true;
      continue;
    }
    // If it has been refreshed since, the verdict is about tokens that are gone.
    if (issueOf(stored) === issueOf(before)) {
      stored.paused = verdict === "sign_in_again" ? { code, message } : undefined;
      // A restored hub can call a token good whose key it has since withdrawn.
      stored.isStale = verdict === "stale" || (verdict === "good" && stored.epoch < heard.epoch);
    }
    if (page?.reset && stored.shelf.cursor === before.shelf.cursor) {
      erased ||= stored.shelf.cursor !== undefined;
      stored.shelf = newShelf();
    }
  }
  return erased;
}

/** The changes and the cursor are stored together, so a pull that breaks off resumes exactly. */
function storePage(core: Core, asked: Outgoing, told: Verdict, changes: Page): Promise<number> {
  return core.store.append(async (contents, writes) => {
    const [[stored, before] = [], { page }, { vault }] = [subject(contents, asked, told), told, contents];
    if (!stored || !before || !page || !vault) return 0;
    if (stored.shelf.cursor !== (page.reset ? undefined : before.shelf.cursor)) return 0;
    await shelve(stored.shelf, vault, writes, changes);
    stored.shelf.cursor = page.cursor;
    return changes.length;
  });
}
