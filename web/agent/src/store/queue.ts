// The capture queue. Rows are only added at the end, and their sealed records never change. A row moves on
// from `queued` only on a signed receipt, and back again if the hub turns out to have lost it.
//
//   queued -> incomplete -> held -> settled     then kept for a week, see retention.ts
//     |-> stranded      sealed for an enrolment that this hub has no key for
//     '-> unreadable    damaged

import type { Bytes } from "../protocol/bytes.js";
import type { Position } from "../protocol/chain.js";
import type { Outcome } from "../protocol/messages.js";
import type { Database } from "./database.js";
import type { Writes } from "./writes.js";

export type Stage = "queued" | "incomplete" | "held" | "settled" | "stranded" | "unreadable";

export const RECEIPTED: readonly Stage[] = ["incomplete", "held", "settled"];

export interface Row {
  n: number;
  position: Position;
  hash: string;
  lease: string;
  stage: Stage;
  outcome?: Outcome;
  /** When it was captured, and later when its outcome last changed. */
  at: number;
  /** The size of its sealed record. */
  bytes: number;
  files: { name: string; size: number }[];
  /** A `Summary`, sealed. */
  summary: Bytes;
  /** The id of the capture that it corrects. It is not sealed, so that finding a correction opens no row. */
  amends?: string;
  withdraws?: true;
}

/** What a list of captures shows, so that it need not open each record. */
export interface Summary {
  kind: string;
  at: number;
  operator: { id: string; email: string; name: string };
  attachments: number;
  tag?: string;
}

export function stageAfter({ incomplete, held, review }: Outcome): Stage {
  if (incomplete) return "incomplete";
  return held !== undefined && review === undefined ? "held" : "settled";
}

export const everyRow = async (database: Database): Promise<Row[]> =>
  (await database.read("captures", (store) => store.getAll())) ?? [];

export async function oldest(database: Database, stage: Stage, limit?: number): Promise<Row[]> {
  return (await database.read("captures", (store) => store.index("stage").getAll(stage, limit))) ?? [];
}

/** Of one stage, or of all. */
export async function newest(database: Database, stage: Stage | undefined, limit: number): Promise<Row[]> {
  const rows = await database.read("captures", async (store) => {
    const found: Row[] = [];
    let cursor = await (stage
      ? store.index("stage").openCursor(stage, "prev")
      : store.openCursor(null, "prev"));
    while (cursor && found.length < limit) {
      found.push(cursor.value);
      cursor = await cursor.continue();
    }
    return found;
  });
  return rows ?? [];
}

/** The present state of some rows, by hash. */
export async function current(database: Database, rows: readonly Row[]): Promise<Map<string, Row>> {
  const found = await database.read("captures", (store) => Promise.all(rows.map(({ n }) => store.get(n))));
  return new Map(found?.flatMap((row) => (row ? [[row.hash, row]] : [])));
}

export async function count(database: Database, ...stages: Stage[]): Promise<number> {
  const counts = await database.read("captures", (store) =>
    Promise.all(stages.map((stage) => store.index("stage").count(stage))),
  );
  return counts?.reduce((sum, each) => sum + each, 0) ?? 0;
}

/** Captures that the hub does not yet have in full. */
export const pending = (database: Database): Promise<number> => count(database, "queued", "incomplete");

export async function queueAgain(
  database: Database,
  writes: Writes,
  stages: readonly Stage[],
): Promise<void> {
  for (const stage of stages) {
    for (const row of await oldest(database, stage)) {
      writes.put("captures", row.n, { ...row, stage: "queued", outcome: undefined });
    }
  }
}
