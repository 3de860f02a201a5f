// The working operator's own captures, with their values, their reviews, and whether each can be corrected.
//
// A capture is known from its row in the queue, from a reviewer's note about it, or from both. A note can be
// about a capture that another phone made, or that this one no longer keeps.

import * as v from "valibot";
import type { Core } from "./core.js";
import { badInput, type AgentError, type Reason } from "./errors.js";
import { checkLimit, stateOf, type CaptureState } from "./history.js";
import { idOf } from "./operator.js";
import { takesAmendments, type Amendment, type CaptureRef } from "./protocol/amendment.js";
import { fromUtf8 } from "./protocol/bytes.js";
import { captureId } from "./protocol/chain.js";
import { ReviewNote, REVIEWS, type ReviewState } from "./protocol/review.js";
import { open, openJson, recordContext } from "./protocol/seal.js";
import { read } from "./reads.js";
import { readSnapshot, type Snapshot } from "./state.js";
import { readDocuments } from "./store/documents.js";
import { everyRow, type Row, type Summary } from "./store/queue.js";

export interface Review {
  /** The capture's id. */
  id: string;
  kind: string;
  capturedAt: Date;
  state: ReviewState;
  comment?: string;
  /** The reviewer's name. It is empty if the hub itself acted. */
  by: string;
  at: Date;
  /** The reviewer's payload, if they amended the capture. */
  corrected?: unknown;
  /** It was sent back, and this phone has no correction of it. */
  needsAction: boolean;
}

export interface OwnCapture {
  id: string;
  kind: string;
  capturedAt: Date;
  state: CaptureState;
  /** Why it is held, or was: one of the quarantine's reasons. */
  reason?: string;
  tag?: string;
  /** Null for a withdrawal. Undefined if this phone does not have it. */
  payload: unknown;
  /** The payload's exact text. */
  json?: string;
  review?: Review;
  /** The id of the capture that this one corrects or withdraws. */
  amends?: string;
  /** The operator's reason for doing so. */
  amendmentReason?: string;
  withdraws: boolean;
  /** The id of this phone's correction or withdrawal of it, unless that was discarded. */
  amendedBy?: string;
  /** `amendedBy` is a withdrawal. */
  isWithdrawn: boolean;
  canAmend: boolean;
  /** Why it cannot be amended or withdrawn. */
  refusal?: Reason;
}

const REFUSALS = {
  unknown_capture: "That capture is not on this device.",
  not_your_capture: "Another operator made that capture.",
  amendments_off: "This app does not take corrections.",
  already_corrected: "This capture has been corrected or withdrawn already.",
  is_withdrawal: "A withdrawal cannot be corrected. Make a new capture instead.",
  capture_held: "This capture is held. It cannot be corrected unless a reviewer releases it.",
  capture_discarded: "This capture was discarded. Make a new one instead.",
  capture_unsendable: "This capture cannot be sent. Make a new one instead.",
  amended_by_reviewer: "A reviewer has corrected this capture.",
  set_aside: "A reviewer chose another correction instead of this one.",
};
type Code = keyof typeof REFUSALS;

const refused = (code: Code): AgentError => badInput(code, REFUSALS[code]);

/** A capture in one of these states will never be delivered. */
const LOST: Partial<Record<CaptureState, Code>> = {
  discarded: "capture_discarded",
  stranded: "capture_unsendable",
  unreadable: "capture_unsendable",
};

const parsed = (json?: string): unknown => (json === undefined ? undefined : JSON.parse(json));

/** One reading of the store. It changes nothing, so it can be taken under the write lock. */
export class OwnCaptures {
  /** The rows that will correct a capture or have done so, by that capture's id. */
  readonly #corrections = new Map<string, Row>();

  private constructor(
    private readonly core: Core,
    private readonly snapshot: Snapshot,
    /** Newest first. */
    private readonly rows: Row[],
    private readonly notes: Map<string, ReviewNote>,
    readonly hasDamagedNotes: boolean,
  ) {
    for (const row of rows) {
      if (row.amends && !LOST[this.#stateOf(captureId(row.hash), row)])
        this.#corrections.set(row.amends, row);
    }
  }

  static async read(core: Core, snapshot: Snapshot): Promise<OwnCaptures> {
    const { database } = core.store;
    const cache = snapshot.workingOperator().shelf;
    const documents = await readDocuments(database, { cache, vault: snapshot.vault }, REVIEWS);
    const notes = new Map<string, ReviewNote>();
    for (const document of documents) {
      const { success, output } = v.safeParse(ReviewNote, document?.body);
      if (success) notes.set(output.capture.id, output);
    }
    const rows = (await everyRow(database)).reverse();
    return new OwnCaptures(core, snapshot, rows, notes, documents.includes(undefined));
  }

  /** Throws unless the capture is known and is the operator's. */
  async find(id: string): Promise<{ capture: OwnCapture; reference: CaptureRef }> {
    const row = this.rows.find(({ hash }) => captureId(hash) === id);
    const summary = row && (await this.#summaryOf(row));
    if (row && summary) {
      if (!this.#isOwn(summary)) throw refused("not_your_capture");
      const { device, seq } = row.position;
      return { capture: await this.#describe(id, summary, row), reference: { id, device, seq } };
    }
    const note = this.notes.get(id);
    if (!note) throw refused("unknown_capture");
    const capture = await this.#describe(id, { kind: note.kind, at: note.captured_at });
    return { capture, reference: note.capture };
  }

  async newest(limit: number): Promise<OwnCapture[]> {
    const found: OwnCapture[] = [];
    for (const row of this.rows) {
      if (found.length >= limit) break;
      const summary = await this.#summaryOf(row);
      if (summary && this.#isOwn(summary))
        found.push(await this.#describe(captureId(row.hash), summary, row));
    }
    return found;
  }

  reviews(): Review[] {
    return [...this.notes.values()].sort((a, b) => b.at - a.at).map((note) => this.#reviewOf(note));
  }

  #reviewOf({ capture: { id }, kind, captured_at, state, comment, by, at, corrected }: ReviewNote): Review {
    return {
      ...{ id, kind, capturedAt: new Date(captured_at), state, comment, by, at: new Date(at) },
      corrected: parsed(corrected),
      needsAction: state === "returned" && !this.#corrections.has(id),
    };
  }

  /** Gives nothing for a row from an earlier enrolment. */
  #summaryOf({ hash, summary }: Row): Promise<Summary | undefined> {
    return openJson(this.snapshot.vault.secrets, hash, summary);
  }

  #isOwn({ operator }: Summary): boolean {
    return operator.id === idOf(this.snapshot.workingOperator());
  }

  /** A note can be newer than the row, since a sync asks about only some of the held captures. */
  #stateOf(id: string, row?: Row): CaptureState {
    const review = this.notes.get(id)?.state;
    if (review === "discarded") return review;
    const state = row ? stateOf(row) : "delivered";
    return state === "held" && review && review !== "other" ? "delivered" : state;
  }

  async #recordOf({ n, position }: Row): Promise<{ amends?: Amendment; json?: string }> {
    const sealed = await this.core.store.database.read("records", (store) => store.get(n));
    const bytes = await open(this.snapshot.vault.queue, recordContext(position), sealed);
    if (!bytes) return {};
    const record = fromUtf8(bytes);
    const end = record.indexOf("\n");
    const { amends } = JSON.parse(record.slice(0, end)) as { amends?: Amendment };
    return { amends, json: record.slice(end + 1) };
  }

  async #describe(
    id: string,
    { kind, at, tag }: Pick<Summary, "kind" | "at" | "tag">,
    row?: Row,
  ): Promise<OwnCapture> {
    const note = this.notes.get(id);
    const correction = this.#corrections.get(id);
    const { amends, json = note?.payload } = row ? await this.#recordOf(row) : {};
    const facts = {
      ...{ id, kind, capturedAt: new Date(at), state: this.#stateOf(id, row), reason: row?.outcome?.held },
      ...{ tag, payload: parsed(json), json, review: note && this.#reviewOf(note) },
      ...{ amends: row?.amends, amendmentReason: amends?.reason, withdraws: !!row?.withdraws },
      amendedBy: correction && captureId(correction.hash),
      isWithdrawn: !!correction?.withdraws,
    };
    const code = this.#obstacle(facts, !!row);
    return { ...facts, canAmend: !code, refusal: code && { code, message: REFUSALS[code] } };
  }

  #obstacle(capture: Omit<OwnCapture, "canAmend">, isStored: boolean): Code | undefined {
    const { state, review } = capture;
    if (!takesAmendments(this.snapshot.workingOperator().signedLease)) return "amendments_off";
    if (capture.withdraws) return "is_withdrawal";
    if (review?.state === "amended") return "amended_by_reviewer";
    if (review?.state === "set_aside") return "set_aside";
    if (capture.amendedBy) return "already_corrected";
    if (state === "held") return "capture_held";
    return LOST[state] ?? (isStored || review?.state === "returned" ? undefined : "unknown_capture");
  }
}

async function readOwn(core: Core): Promise<OwnCaptures> {
  const own = await OwnCaptures.read(core, await readSnapshot(core));
  // That reports the damage, and has the next sync fetch the notes again.
  if (own.hasDamagedNotes) await read(core, REVIEWS);
  return own;
}

export const show = async (core: Core, id: string): Promise<OwnCapture> =>
  (await (await readOwn(core)).find(id)).capture;

export async function recentCaptures(core: Core, limit: number): Promise<OwnCapture[]> {
  checkLimit(limit);
  return (await readOwn(core)).newest(limit);
}

export const reviews = async (core: Core): Promise<Review[]> => (await readOwn(core)).reviews();
