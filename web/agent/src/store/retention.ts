// Decides how long captures are kept after their receipts, and deletes them. No other code deletes a capture.
//
// They are kept because the hub may lose them, as when it is restored from a backup.

import { MIB } from "../protocol/limits.js";
import { DAY } from "../time.js";
import { under, type Database } from "./database.js";
import { everyRow, type Row } from "./queue.js";
import type { Writes } from "./writes.js";

const KEEP_FOR = 7 * DAY;
const RECORD_BYTES = 16 * MIB;
const FILE_BYTES = 64 * MIB;

export const isKept = ({ stage }: Row): boolean => stage === "held" || stage === "settled";

/** Deletes what `before` used and `after` does not. Two captures can share a lease or a file. */
function dropUnused(writes: Writes, before: readonly Row[], after: readonly Row[]): void {
  const unused = <T>(uses: (row: Row) => T[]): T[] => {
    const used = new Set(after.flatMap(uses));
    return [...new Set(before.flatMap(uses))].filter((each) => !used.has(each));
  };
  for (const n of unused(({ n }) => [n])) {
    writes.delete("captures", n);
    writes.delete("records", n);
  }
  for (const lease of unused(({ lease }) => [lease])) writes.delete("leases", lease);
  for (const file of unused(({ files }) => files.map(({ name }) => name)))
    writes.delete("segments", under(file));
}

export async function dropRows(
  database: Database,
  writes: Writes,
  goes: (row: Row) => boolean,
): Promise<void> {
  const rows = await everyRow(database);
  const staying = rows.filter((row) => !goes(row));
  dropUnused(writes, rows, staying);
}

/**
 * Deletes the kept captures that are too old or over a size limit. The oldest go first, so that what stays of
 * a chain has no gap.
 */
export async function dropOverdue(database: Database, writes: Writes, now: number): Promise<void> {
  const rows = await everyRow(database);
  const kept = rows.filter(isKept);
  const fileBytes = ({ files }: Row): number => files.reduce((sum, { size }) => sum + size, 0);
  let records = kept.reduce((sum, row) => sum + row.bytes, 0);
  let files = kept.reduce((sum, row) => sum + fileBytes(row), 0);
  let through = 0;
  for (const row of kept) {
    if (now - row.at <= KEEP_FOR && records <= RECORD_BYTES && files <= FILE_BYTES) break;
    records -= row.bytes;
    files -= fileBytes(row);
    through = row.n;
  }
  const staying = rows.filter((row) => !isKept(row) || row.n > through);
  dropUnused(writes, rows, staying);
}

/**
 * Deletes the older half of the kept captures, and the attachments of all of them. When storage is full, new
 * work matters more than spare copies.
 */
export async function makeRoom(database: Database, writes: Writes): Promise<void> {
  const rows = await everyRow(database);
  const kept = rows.filter(isKept);
  const spared = kept.slice(Math.floor(kept.length / 2));
  for (const row of spared) if (row.files.length > 0) writes.put("captures", row.n, { ...row, files: [] });
  const staying = [...rows.filter((row) => !isKept(row)), ...spared.map((row) => ({ ...row, files: [] }))];
  dropUnused(writes, rows, staying);
}
