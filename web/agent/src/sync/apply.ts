// Stores a verified answer.
//
// Another tab may have changed the store while the request was out. So each part applies only if what it is
// about is still as it was when the request was built.
//
// Revocations and verdicts are stored first, then receipts, then documents, each in a transaction of its own.
// So storage that is too full for a later part cannot undo an earlier one.

import type { Core } from "../core.js";
import { is } from "../errors.js";
import { tokenGenerationOf, idOf, removeOperator, sidOf, type Operator } from "../operator.js";
import {
  NOT_UNDERSTOOD,
  ordersWipe,
  type Changes,
  type Moved,
  type OperatorVerdict,
  type SyncAnswer,
} from "../protocol/messages.js";
import { under } from "../store/database.js";
import type { Identity } from "../store/metadata.js";
import { newDocumentCache, applyChanges } from "../store/documents.js";
import type { Contents } from "../store/store.js";
import type { Writes } from "../store/writes.js";
import type { Outgoing } from "./outgoing.js";
import { noReceipts, storeReceipts, type Receipts } from "./receipts.js";
import { beginWipe } from "./wipe.js";

export interface VerifiedAnswer {
  answer: SyncAnswer;
  epoch: number;
  moved?: Moved;
  /** One for each verdict that has a page, in order. */
  pages: Changes[];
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
function requestingIdentity(
  { metadata: { identity } }: Contents,
  { device }: SyncAnswer,
): Identity | undefined {
  return identity?.certified.device === device && identity.standing !== "wiped" ? identity : undefined;
}

/** The operator whom a verdict is about. */
interface ReportedOperator {
  /** As they are in the store now. */
  stored: Operator;
  /** As they were when the request was built. */
  asRequested: Operator;
}

/** Gives nothing if the sign-in that the verdict is about has ended on the device since the request. */
function stillSignedIn(
  contents: Contents,
  outgoing: Outgoing,
  { sid }: OperatorVerdict,
): ReportedOperator | undefined {
  const hasSid = (operator: Operator): boolean => sidOf(operator) === sid;
  const stored = contents.secrets.operators.find(hasSid);
  const asRequested = outgoing.operators.find(hasSid);
  return stored && asRequested && { stored, asRequested };
}

export async function apply(core: Core, outgoing: Outgoing, verified: VerifiedAnswer): Promise<Applied> {
  const { store } = core;
  const { answer } = verified;
  const erased = ordersWipe(answer)
    ? await obeyWipeOrder(core, answer.device)
    : await obeyVerdicts(core, outgoing, verified);

  const receipts = await store.update((contents, writes) => {
    const identity = requestingIdentity(contents, answer);
    if (!identity) return noReceipts();
    identity.epoch = Math.max(identity.epoch, verified.epoch);
    identity.time = core.hubClock.corrected(identity.time, answer.time, verified.sinceSent());
    identity.lastSync = identity.time.floor;
    const { metadata } = contents;
    metadata.signOuts = metadata.signOuts.filter((sid) => !outgoing.request.sign_outs?.includes(sid));
    return storeReceipts(core, { metadata, identity, writes }, outgoing, answer);
  });

  const applied = { ...receipts, erased, pulled: 0, morePages: false, hasNoRoomForPages: false };
  for (const [index, entry] of answer.operators.filter(({ page }) => page).entries()) {
    applied.morePages ||= !!entry.page?.more;
    try {
      applied.pulled += await storePage(core, outgoing, entry, verified.pages[index] ?? []);
    } catch (error) {
      if (!is(error, "storage_full")) throw error;
      applied.hasNoRoomForPages = true;
    }
  }
  if (applied.pulled > 0) core.events.emit({ type: "documents" });
  return applied;
}

/** Returns whether the order was new to this device. */
export async function obeyWipeOrder(core: Core, device: string): Promise<boolean> {
  const isNew = await beginWipe(core, device);
  if (isNew) announceErasure(core);
  return isNew;
}

/** Returns whether anything was erased. */
async function obeyVerdicts(core: Core, outgoing: Outgoing, verified: VerifiedAnswer): Promise<boolean> {
  const erased = await core.store.update((contents, writes) =>
    storeVerdicts(contents, writes, outgoing, verified),
  );
  if (erased) announceErasure(core);
  return erased;
}

function announceErasure(core: Core): void {
  core.announceChange();
  core.events.emit({ type: "documents" });
}

/** Returns whether anything was erased. */
function storeVerdicts(
  contents: Contents,
  writes: Writes,
  outgoing: Outgoing,
  verified: VerifiedAnswer,
): boolean {
  if (!requestingIdentity(contents, verified.answer)) return false;
  let erased = false;
  for (const entry of verified.answer.operators) {
    const reported = stillSignedIn(contents, outgoing, entry);
    if (!reported) continue;
    const { stored, asRequested } = reported;
    const { verdict, code, message, page } = entry;
    if (verdict === "removed") {
      removeOperator(contents, stored, { code, message });
      writes.delete("drafts", under(idOf(stored)));
      erased = true;
      continue;
    }
    // If the tokens have been refreshed since the request, the verdict is about ones that are gone.
    if (tokenGenerationOf(stored) === tokenGenerationOf(asRequested)) {
      stored.paused = verdict === "sign_in_again" ? { code, message } : undefined;
      // A restored hub can call a token good whose key it has since withdrawn.
      stored.isStale = verdict === "stale" || (verdict === "good" && stored.epoch < verified.epoch);
    }
    if (page?.reset && stored.shelf.cursor === asRequested.shelf.cursor) {
      erased ||= stored.shelf.cursor !== undefined;
      stored.shelf = newDocumentCache();
    }
  }
  // An unknown standing stops all work. A later `good` verdict undoes that.
  if (verified.answer.standing === null) {
    for (const operator of contents.secrets.operators) operator.paused ??= NOT_UNDERSTOOD;
  }
  return erased;
}

/** The changes and the cursor are stored together, so a pull that breaks off resumes exactly. */
function storePage(
  core: Core,
  outgoing: Outgoing,
  entry: OperatorVerdict,
  changes: Changes,
): Promise<number> {
  return core.store.append(async (contents, writes) => {
    const reported = stillSignedIn(contents, outgoing, entry);
    const { page } = entry;
    const { vault } = contents;
    if (!reported || !page || !vault) return 0;
    const { stored, asRequested } = reported;
    if (stored.shelf.cursor !== (page.reset ? undefined : asRequested.shelf.cursor)) return 0;
    await applyChanges(stored.shelf, vault, writes, changes);
    stored.shelf.cursor = page.cursor;
    return changes.length;
  });
}
