// Builds one round's request from what the store holds.

import type { Core } from "../core.js";
import type { Caller } from "../hub-client.js";
import type { Operator } from "../operator.js";
import { fromUtf8, toBase64, type Bytes } from "../protocol/bytes.js";
import { captureId, type Position } from "../protocol/chain.js";
import { BATCH_CAPTURES, BATCH_LEASES, LISTED_IDS } from "../protocol/limits.js";
import { UNDERSTOOD, type AttachmentKey, type DeviceStanding } from "../protocol/messages.js";
import { leaseContext, open, recordContext } from "../protocol/seal.js";
import { deviceOf } from "../state.js";
import type { Database } from "../store/database.js";
import { addressesOf, type Identity } from "../store/metadata.js";
import * as queue from "../store/queue.js";

/** How many held captures to ask about, so that an operator sees a release. The newest matter most. */
const HELD_FOLLOWED = 20;

/** What a round is to do, beyond learning the standing of the device and its operators. */
export interface Plan {
  push?: boolean;
  /** When to ask for documents. A backlog goes first, so that its receipts never wait on a page. */
  pull?: "alone" | "with_last_batch";
  followHeld?: boolean;
  lost?: AttachmentKey[];
  /** Seconds that the hub may hold the request while it has no news. */
  wait?: number;
  /** Call this address, and not those that the device has for its hub. */
  otherAddress?: string;
}

interface SyncRequest {
  standing: DeviceStanding;
  understands: string[];
  addresses?: string[];
  wait?: number;
  pending?: number;
  operators?: {
    sid: string;
    generation: number;
    ver: number;
    paused: boolean;
    stale: boolean;
    cursor?: string;
  }[];
  sign_outs?: string[];
  chain?: string;
  newest_kept?: string;
  batch?: { first: Position; leases: string[] };
  follow?: string[];
  lost?: AttachmentKey[];
  pull_bytes?: number;
}

interface SelectedBatch {
  rows: queue.Row[];
  frames: Bytes[];
  /** The oldest queued capture, if it does not open. Nothing else is then selected. */
  damaged?: queue.Row;
}

export interface Outgoing extends SelectedBatch {
  identity: Identity;
  caller: Caller;
  request: SyncRequest;
  operators: Operator[];
  followed: queue.Row[];
}

export async function buildRequest(core: Core, plan: Plan): Promise<Outgoing> {
  const { database } = core.store;
  const contents = await core.store.read();
  const { identity, caller: usual } = deviceOf(contents);
  const caller = plan.otherAddress ? { ...usual, hub: plan.otherAddress, formerAddresses: [] } : usual;
  const { vault, metadata, secrets } = contents;
  const { standing } = identity;
  const known = addressesOf(identity);
  const addresses = plan.otherAddress || known.length > 1 ? known : undefined;
  const always = { standing, understands: UNDERSTOOD, addresses };
  const bare = { identity, caller, request: always, operators: [], followed: [], rows: [], frames: [] };
  if (standing === "wiped" || !vault) return bare;

  const queueKeyFor = ({ device }: Position): CryptoKey | undefined =>
    device === identity.certified.device ? vault.queue : undefined;
  const batch = plan.push
    ? await select(database, queueKeyFor, core.budgets.captures.bytes)
    : { rows: [], frames: [] };
  const first = batch.rows[0]?.position;
  const pending = await queue.count(database, "queued");
  const isLastBatch = !plan.push || pending <= batch.rows.length;

  const followed = plan.followHeld ? await queue.newest(database, "held", HELD_FOLLOWED) : [];
  // Attachments are not uploaded during a backlog, so incomplete captures cannot change until its last batch.
  if (!plan.wait && isLastBatch) {
    followed.push(...(await queue.oldest(database, "incomplete", LISTED_IDS - followed.length)));
  }
  const kept = await Promise.all(queue.RECEIPTED.map((stage) => queue.newest(database, stage, 1)));
  const newestKept = kept.flat().sort((a, b) => b.n - a.n)[0];
  const pulls = plan.pull === "alone" ? !first : plan.pull === "with_last_batch" && isLastBatch;
  const { operators } = secrets;

  const request: SyncRequest = {
    ...always,
    wait: plan.wait,
    pending,
    operators: operators.map(({ lease: { tokens }, paused, isStale, shelf }) => {
      const { sid, generation, ver } = tokens;
      return { sid, generation, ver, paused: !!paused, stale: isStale, cursor: shelf.cursor };
    }),
    sign_outs: metadata.signOuts.slice(0, LISTED_IDS),
    chain: identity.next.chain,
    newest_kept: newestKept && captureId(newestKept.hash),
    batch: first && { first, leases: await leasesOf(database, batch.rows, queueKeyFor(first)) },
    follow: followed.map(({ hash }) => captureId(hash)),
    lost: plan.lost?.slice(0, LISTED_IDS),
    pull_bytes: pulls && operators.length > 0 ? core.budgets.documents.bytes : 0,
  };
  return { ...batch, identity, caller, request, operators, followed };
}

/**
 * The oldest queued captures that follow one another in a chain: at least one, and about `budget` bytes.
 * Those of an earlier enrolment go as they were sealed.
 */
async function select(
  database: Database,
  queueKeyFor: (position: Position) => CryptoKey | undefined,
  budget: number,
): Promise<SelectedBatch> {
  const chosen: queue.Row[] = [];
  const leases = new Set<string>();
  let bytes = 0;
  for (const row of await queue.oldest(database, "queued", BATCH_CAPTURES)) {
    const last = chosen.at(-1);
    bytes += row.bytes;
    const isFull = leases.add(row.lease).size > BATCH_LEASES || bytes > budget;
    if (last && (isFull || row.position.prev !== last.hash)) break;
    chosen.push(row);
  }
  const records = await database.read("records", (store) => Promise.all(chosen.map(({ n }) => store.get(n))));
  const opened = await Promise.all(
    chosen.map(async ({ position }, index) => {
      const queueKey = queueKeyFor(position);
      const sealed = records?.[index];
      return queueKey ? open(queueKey, recordContext(position), sealed) : sealed;
    }),
  );
  const readable = opened.includes(undefined) ? opened.indexOf(undefined) : opened.length;
  const frames = opened.slice(0, readable).filter((frame) => frame !== undefined);
  return { rows: chosen.slice(0, readable), frames, damaged: readable === 0 ? chosen[0] : undefined };
}

/** Without its lease a capture is held, not refused. */
async function leasesOf(database: Database, rows: queue.Row[], queueKey?: CryptoKey): Promise<string[]> {
  const leases: string[] = [];
  for (const id of new Set(rows.map(({ lease }) => lease))) {
    const sealed = await database.read("leases", (store) => store.get(id));
    const lease = queueKey ? await open(queueKey, leaseContext(), sealed) : sealed;
    if (lease) leases.push(queueKey ? fromUtf8(lease) : toBase64(lease));
  }
  return leases;
}
