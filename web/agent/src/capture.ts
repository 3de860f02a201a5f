// Adds captures to the queue. It needs no network, and acknowledges a capture only once it is on disk.

import type { Core } from "./core.js";
import { draftRange } from "./drafts.js";
import { messageOf, notAllowed } from "./errors.js";
import { idOf, type AuthorOptions } from "./operator.js";
import type { Amendment } from "./protocol/amendment.js";
import { digest, utf8, type Bytes } from "./protocol/bytes.js";
import { captureId, chainHash, nextPosition } from "./protocol/chain.js";
import { ATTACHMENTS_PER_CAPTURE } from "./protocol/limits.js";
import type { Policy } from "./protocol/messages.js";
import * as record from "./protocol/record.js";
import { leaseContext, recordContext, seal, sealJson } from "./protocol/seal.js";
import { reasonFor, readSnapshot, Snapshot } from "./state.js";
import { fileName, sealFile } from "./store/attachments.js";
import type { Summary } from "./store/queue.js";
import { askForBackgroundSync } from "./sync/background.js";

export interface CaptureOptions extends AuthorOptions {
  /** The agent keeps a sealed copy of each. */
  attachments?: readonly File[];
  /** The draft that this finishes. It is discarded in the same write, so it cannot be sent twice. */
  draft?: string;
  /** Up to 1,000 characters for the app's own use, which `captures` gives back. It is never sent. */
  tag?: string;
}

export interface Captured {
  /** The id that the app's feed will show. */
  id: string;
  seq: number;
}

/** What a new record is about. */
export interface Subject {
  kind: string;
  amends?: Amendment;
  /** Used if the options have none. */
  tag?: string;
}

interface SealedFile {
  attachment: record.Attachment;
  segments: Bytes[];
}

function checkPolicy({ kinds, attachments }: Policy, kind: string, hasAttachments: boolean): void {
  if (kinds && !kinds.includes(kind)) {
    throw record.notQueued("refused_by_policy", `this app takes no ${kind}, only ${kinds.join(", ")}`);
  }
  if (hasAttachments && !attachments)
    throw record.notQueued("refused_by_policy", "this app takes no attachments");
}

async function sealFiles(key: CryptoKey, files: readonly File[]): Promise<SealedFile[]> {
  const sealed: SealedFile[] = [];
  for (const [file, description] of files.map((file) => [file, record.describe(file)] as const)) {
    const content = new Uint8Array(
      await file.arrayBuffer().catch((error: unknown) => {
        throw record.notQueued("bad_attachment", `${file.name} cannot be read (${messageOf(error)})`);
      }),
    );
    const attachment = { sha256: await digest(content), ...description, size: content.length };
    sealed.push({ attachment, segments: await sealFile(key, content) });
  }
  return sealed;
}

export async function capture(
  core: Core,
  kind: string,
  json: string,
  options: CaptureOptions,
): Promise<Captured> {
  if (!record.isName(kind)) throw record.notQueued("bad_kind", `its kind must be ${record.NAME_RULE}`);
  return enqueue(core, () => ({ kind }), json, options);
}

/** `subjectIn` may refuse. It is asked again under the write lock, so its answer still holds at the write. */
export async function enqueue(
  core: Core,
  subjectIn: (snapshot: Snapshot) => Subject | Promise<Subject>,
  json: string,
  options: CaptureOptions,
): Promise<Captured> {
  const { attachments = [], draft, tag } = options;
  if (attachments.length > ATTACHMENTS_PER_CAPTURE) {
    throw record.notQueued("too_large", `it has more than ${ATTACHMENTS_PER_CAPTURE} attachments`);
  }
  if (tag && tag.length > 1000) throw record.notQueued("too_large", "its tag is over 1,000 characters");
  const payload = record.payloadBytes(json);
  const began = await readSnapshot(core);
  const author = began.workingOperator(options.author);
  checkPolicy(author.lease.policy, (await subjectIn(began)).kind, attachments.length > 0);
  // Sealing a large file takes a while, so other tabs are not kept waiting for it.
  const files = await sealFiles(began.vault.queue, attachments);

  const captured = await core.store.append(async (contents, writes) => {
    const snapshot = new Snapshot(core, contents);
    const { identity, vault, now } = snapshot;
    const operator = snapshot.workingOperator(idOf(author));
    if (identity.alias !== began.identity.alias) throw notAllowed(reasonFor("taken_over"));
    const { kind, amends, tag: earlierTag } = await subjectIn(snapshot);
    checkPolicy(operator.lease.policy, kind, files.length > 0);

    const position = identity.next;
    const n = ++contents.metadata.rows;
    const lease = await record.leaseId(operator.signedLease);
    const described = files.map(({ attachment }) => attachment);
    const header = { kind, lease, uncertain: true, attachments: described, skew: Date.now() - now, at: now };
    const bytes = record.recordBytes({ ...header, amends }, payload);
    const hash = await chainHash(position, bytes);
    const sealed = await seal(vault.queue, recordContext(position), bytes);
    const summary: Summary = {
      kind,
      at: now,
      operator: operator.lease.operator,
      attachments: files.length,
      tag: tag ?? earlierTag,
    };

    const stored = files.map(({ attachment: { sha256, size }, segments }) => {
      const name = fileName({ device: position.device, sha256 });
      for (const [index, segment] of segments.entries()) writes.put("segments", [name, index], segment);
      return { name, size };
    });
    writes.put("leases", lease, await seal(vault.queue, leaseContext(), utf8(operator.signedLease)));
    writes.put("records", n, sealed);
    writes.put("captures", n, {
      ...{ n, position, hash, lease, stage: "queued", at: now, bytes: sealed.length, files: stored },
      summary: await sealJson(vault.secrets, hash, summary),
      ...(amends && { amends: amends.id, withdraws: amends.withdraws }),
    });
    if (draft !== undefined) writes.delete("drafts", await draftRange(snapshot, draft));
    identity.next = nextPosition(position, hash);
    snapshot.recordActivity(operator);
    return { id: captureId(hash), seq: position.seq };
  });

  await core.noteUnsent();
  core.notifyNewWork();
  askForBackgroundSync(core.name);
  return captured;
}
