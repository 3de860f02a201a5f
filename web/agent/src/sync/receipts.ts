// What an answer does to the queue and its chain.

import type { Core } from "../core.js";
import { captureId, firstPosition } from "../protocol/chain.js";
import type { Answer, Outcome } from "../protocol/messages.js";
import { reportLoss, type Identity, type Ledger } from "../store/metadata.js";
import * as queue from "../store/queue.js";
import type { Writes } from "../store/writes.js";
import type { Outgoing } from "./outgoing.js";

export interface Receipts {
  delivered: number;
  held: number;
  /** There are more captures to ask after, or to send again. */
  moreOutcomes: boolean;
}

export const noReceipts = (): Receipts => ({ delivered: 0, held: 0, moreOutcomes: false });

const isDelivered = (outcome?: Outcome): boolean => !!outcome && !outcome.held && !outcome.incomplete;

export async function storeReceipts(
  core: Core,
  { ledger, identity, writes }: { ledger: Ledger; identity: Identity; writes: Writes },
  asked: Outgoing,
  answer: Answer,
): Promise<Receipts> {
  const { database } = core.store;
  const outcomes = answer.receipt?.runs.flatMap((run) => Array<Outcome>(run.count).fill(run)) ?? [];
  await followChain(identity, asked, answer, outcomes);

  const receipts = noReceipts();
  const present = await queue.current(database, [...asked.rows, ...asked.followed]);
  const note = ({ hash }: queue.Row, told?: Outcome): void => {
    const row = present.get(hash);
    if (!row || !told) return;
    const [before, { held, review, incomplete }] = [row.outcome, told];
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
    // Only so many are asked after at once.
    if (before?.incomplete && !incomplete) receipts.moreOutcomes = true;
  };
  for (const [index, row] of asked.rows.entries()) note(row, outcomes[index]);
  const followed = new Map(answer.followed.map((told) => [told.id, told]));
  for (const row of asked.followed) note(row, followed.get(captureId(row.hash)));

  const refused = asked.rows[outcomes.length];
  if (answer.refusal === "resend") {
    await queue.queueAgain(database, writes, queue.RECEIPTED);
    receipts.moreOutcomes = true;
  } else if (answer.refusal === "unknown_origin" && refused) {
    for (const row of await queue.oldest(database, "queued")) {
      if (row.position.device !== refused.position.device) continue;
      writes.put("captures", row.n, { ...row, stage: "stranded" });
    }
  } else if (answer.refusal === "unreadable" && refused) {
    await giveUpOn(core, ledger, writes, refused);
  }
  return receipts;
}

/** Starts a new chain if the hub's history of this one is not the device's. */
async function followChain(
  identity: Identity,
  asked: Outgoing,
  answer: Answer,
  outcomes: Outcome[],
): Promise<void> {
  const [{ next }, theirs] = [identity, answer.chain_head];
  if (asked.request.chain !== next.chain) return;
  const wasFaulted =
    asked.rows[0]?.position.chain === next.chain &&
    outcomes.some(({ held }) => held === "forked_chain" || held === "broken_chain");
  // The hub has captures that this store never made, so the store has gone back in time.
  const isBehind =
    theirs && (theirs.seq >= next.seq || (theirs.seq + 1 === next.seq && theirs.hash !== next.prev));
  if (wasFaulted || isBehind) {
    identity.next = await firstPosition(next.device, Math.max(next.seq, (theirs?.seq ?? 0) + 1));
  }
}

/**
 * Sets aside a capture that can never be sent, and says so. Those after it in its chain will be held, so new
 * ones get a chain of their own.
 */
export async function giveUpOn(
  core: Core,
  ledger: Ledger,
  writes: Writes,
  damaged: queue.Row,
): Promise<void> {
  const row = (await queue.current(core.store.database, [damaged])).get(damaged.hash);
  if (row?.stage !== "queued" || !ledger.identity) return;
  writes.put("captures", row.n, { ...row, stage: "unreadable" });
  const { device, seq } = ledger.identity.next;
  ledger.identity.next = await firstPosition(device, seq);
  const message = `Capture ${row.position.seq} (${captureId(row.hash)}) is damaged and cannot be sent.`;
  reportLoss(ledger, { code: "capture_damaged", count: 1, message });
}
