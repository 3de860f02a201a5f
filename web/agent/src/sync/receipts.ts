// Applies an answer's receipt and outcomes to the queue and its chain.

import type { Core } from "../core.js";
import { captureId, firstPosition } from "../protocol/chain.js";
import type { SyncAnswer, Outcome } from "../protocol/messages.js";
import { reportLoss, type Identity, type Metadata } from "../store/metadata.js";
import * as queue from "../store/queue.js";
import type { Writes } from "../store/writes.js";
import type { Outgoing } from "./outgoing.js";

export interface Receipts {
  delivered: number;
  held: number;
  /** There are more captures to ask about, or to send again. */
  moreOutcomes: boolean;
}

export const noReceipts = (): Receipts => ({ delivered: 0, held: 0, moreOutcomes: false });

const isDelivered = (outcome?: Outcome): boolean => !!outcome && !outcome.held && !outcome.incomplete;

export async function storeReceipts(
  core: Core,
  { metadata, identity, writes }: { metadata: Metadata; identity: Identity; writes: Writes },
  outgoing: Outgoing,
  answer: SyncAnswer,
): Promise<Receipts> {
  const { database } = core.store;
  const outcomes = answer.receipt?.runs.flatMap((run) => Array<Outcome>(run.count).fill(run)) ?? [];
  await followChain(identity, outgoing, answer, outcomes);

  const receipts = noReceipts();
  const present = await queue.current(database, [...outgoing.rows, ...outgoing.followed]);
  const note = ({ hash }: queue.Row, entry?: Outcome): void => {
    const row = present.get(hash);
    if (!row || !entry) return;
    const before = row.outcome;
    const { held, review, incomplete } = entry;
    if (before && before.held === held && before.review === review && before.incomplete === incomplete)
      return;
    const outcome = { held, review, incomplete };
    writes.put("captures", row.n, {
      ...row,
      outcome,
      stage: queue.stageAfter(outcome),
      at: identity.time.floor,
    });
    if (isDelivered(outcome) && !isDelivered(before)) receipts.delivered++;
    if (held && !before?.held) receipts.held++;
    // A request asks about a limited number, so more may have been completed.
    if (before?.incomplete && !incomplete) receipts.moreOutcomes = true;
  };
  for (const [index, row] of outgoing.rows.entries()) note(row, outcomes[index]);
  const followed = new Map(answer.followed.map((entry) => [entry.id, entry]));
  for (const row of outgoing.followed) note(row, followed.get(captureId(row.hash)));

  const refused = outgoing.rows[outcomes.length];
  if (answer.refusal === "resend") {
    await queue.queueAgain(database, writes, queue.RECEIPTED);
    receipts.moreOutcomes = true;
  } else if (answer.refusal === "unknown_origin" && refused) {
    for (const row of await queue.oldest(database, "queued")) {
      if (row.position.device !== refused.position.device) continue;
      writes.put("captures", row.n, { ...row, stage: "stranded" });
    }
  } else if (answer.refusal === "unreadable" && refused) {
    await setAsideDamaged(core, metadata, writes, refused);
  }
  return receipts;
}

/** Starts a new chain if the hub's history of this one is not the device's. */
async function followChain(
  identity: Identity,
  outgoing: Outgoing,
  answer: SyncAnswer,
  outcomes: Outcome[],
): Promise<void> {
  const { next } = identity;
  const theirs = answer.chain_head;
  if (outgoing.request.chain !== next.chain) return;
  const wasFaulted =
    outgoing.rows[0]?.position.chain === next.chain &&
    outcomes.some(({ held }) => held === "forked_chain" || held === "broken_chain");
  // The hub has captures that this store never made, so the store was restored or rolled back.
  const isBehind =
    theirs && (theirs.seq >= next.seq || (theirs.seq + 1 === next.seq && theirs.hash !== next.prev));
  if (wasFaulted || isBehind) {
    identity.next = await firstPosition(next.device, Math.max(next.seq, (theirs?.seq ?? 0) + 1));
  }
}

/**
 * Sets aside a capture that can never be sent, and reports the loss. The hub will hold the captures after it
 * in its chain, so new captures start a new chain.
 */
export async function setAsideDamaged(
  core: Core,
  metadata: Metadata,
  writes: Writes,
  damaged: queue.Row,
): Promise<void> {
  const row = (await queue.current(core.store.database, [damaged])).get(damaged.hash);
  if (row?.stage !== "queued" || !metadata.identity) return;
  writes.put("captures", row.n, { ...row, stage: "unreadable" });
  const { device, seq } = metadata.identity.next;
  metadata.identity.next = await firstPosition(device, seq);
  const message = `Capture ${row.position.seq} (${captureId(row.hash)}) is damaged and cannot be sent.`;
  reportLoss(metadata, { code: "capture_damaged", count: 1, message });
}
