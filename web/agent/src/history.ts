// Lists recent captures and their states. The list has no payloads, so it needs no PIN.

import type { Core } from "./core.js";
import { badInput } from "./errors.js";
import { idOf } from "./operator.js";
import { captureId } from "./protocol/chain.js";
import { openJson } from "./protocol/seal.js";
import { Snapshot, deviceBlock } from "./state.js";
import * as queue from "./store/queue.js";

export type CaptureState =
  | "queued"
  /** The hub has it, and still waits for an attachment. */
  | "incomplete"
  | "delivered"
  /** The hub has it, and it waits for a reviewer. */
  | "held"
  | "discarded"
  /** It is from an earlier enrolment, which this hub has no key for. */
  | "stranded"
  /** Damage to the store has destroyed it. */
  | "unreadable";

/** `kind` and the fields after it are absent for a capture from an earlier enrolment. */
export interface Entry {
  id: string;
  seq: number;
  state: CaptureState;
  /** Why it is held, or was: one of the quarantine's reasons. */
  reason?: string;
  /** Present if it corrects or withdraws another capture: that one's id. */
  amends?: string;
  withdraws?: true;
  kind?: string;
  capturedAt?: Date;
  operator?: { id: string; email: string; name: string };
  attachments?: number;
  /** Shown only to its author, while they may work. */
  tag?: string;
}

export function stateOf({ stage, outcome }: queue.Row): CaptureState {
  if (stage === "stranded" || stage === "unreadable") return stage;
  if (!outcome) return "queued";
  if (outcome.review === "discarded") return "discarded";
  if (outcome.held !== undefined && !outcome.review) return "held";
  return outcome.incomplete ? "incomplete" : "delivered";
}

export function checkLimit(limit: number): void {
  if (!(limit >= 0)) throw badInput("bad_limit", "The limit must be a number that is not negative.");
}

export async function history(core: Core, limit: number): Promise<Entry[]> {
  checkLimit(limit);
  const contents = await core.store.read();
  const snapshot = deviceBlock(contents) ? undefined : new Snapshot(core, contents);
  const reader = snapshot && !snapshot.reason ? idOf(snapshot.workingOperator()) : undefined;
  const entries = (await queue.newest(core.store.database, undefined, limit)).map(async (row) => {
    const { hash, position, outcome, summary, amends, withdraws } = row;
    const entry = {
      ...{ id: captureId(hash), seq: position.seq, state: stateOf(row), reason: outcome?.held },
      ...(amends && { amends, withdraws }),
    };
    const known = contents.vault && (await openJson<queue.Summary>(contents.vault.secrets, hash, summary));
    if (!known) return entry;
    const { at, tag, ...rest } = known;
    return {
      ...entry,
      ...rest,
      capturedAt: new Date(at),
      tag: known.operator.id === reader ? tag : undefined,
    };
  });
  return Promise.all(entries);
}
