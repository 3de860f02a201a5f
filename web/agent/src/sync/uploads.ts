// Uploads the attachments that the hub wants, a chunk at a time, from the offsets that it gives.

import type { Core } from "../core.js";
import { AgentError, is, isOutage, verifying, Unreachable } from "../errors.js";
import { fromUtf8, type Bytes } from "../protocol/bytes.js";
import { withChildAbort } from "../job-locks.js";
import { MIB } from "../protocol/limits.js";
import { ChunkReply, parseJson, type AttachmentKey, type Wanted } from "../protocol/messages.js";
import { fileName, StoredFile } from "../store/attachments.js";
import * as queue from "../store/queue.js";
import { SECOND } from "../time.js";
import { RequestFailure } from "./traffic.js";
import { MIN_CHUNK_BYTES } from "./budgets.js";
import type { Round } from "./round.js";

/** How often in one sync an upload may make no progress, start over or be wanted again after it was done. */
const MAX_STALLS = 4;

interface FileProgress {
  furthest: number;
  stalls: number;
}

/** `finished`: the hub wants no more of it, or it is lost. An error: it cannot be finished in this sync. */
type UploadOutcome = "finished" | "interrupted" | AgentError;

/** What the rest of the sync does while a file is being sent. */
interface Meanwhile {
  /** Says whether something more urgent has come up. */
  mustYield: () => Promise<boolean>;
  /** Runs while the hub checks a whole file, until the signal aborts. It must not reject. */
  duringFileCheck: (checking: AbortSignal) => Promise<void>;
}

export class Uploads {
  /** Files that the hub wants and that cannot be read. The next round says so. */
  lost: AttachmentKey[] = [];
  /** Why some file could not be finished. */
  stuck: AgentError | undefined;
  readonly #files = new Map<string, FileProgress>();
  #reported = 0;

  constructor(
    private readonly core: Core,
    private readonly signal: AbortSignal | undefined,
    private readonly meanwhile: Meanwhile,
  ) {}

  get progress(): number {
    return [...this.#files.values()].reduce((sum, { furthest }) => sum + furthest, 0);
  }

  /**
   * Records the offsets in an answer. Returns whether any upload has advanced since the last call. Even a
   * failed request can advance one, because the hub keeps what it got of a chunk that broke off.
   */
  recordAnswer(wanted: Wanted[]): boolean {
    this.lost = [];
    for (const each of wanted) this.#reached(each, each.offset);
    const before = this.#reported;
    this.#reported = this.progress;
    return this.#reported !== before;
  }

  /** Returns whether another round is needed, to learn the result. */
  async send(round: Round): Promise<boolean> {
    if (round.answer.wanted.length === 0) return false;
    const { store } = this.core;
    const { vault } = await store.read();
    // Rows of every stage are needed, since the hub also wants the files of a capture whose receipt was lost.
    const rows = await queue.everyRow(store.database);
    const sizes = new Map(rows.flatMap(({ files }) => files.map(({ name, size }) => [name, size])));
    let needsRound = false;
    for (const wanted of vault ? round.answer.wanted : []) {
      const size = sizes.get(fileName(wanted));
      const queueKey = wanted.device === round.answer.device ? vault?.queue : undefined;
      const file = size === undefined ? undefined : new StoredFile(store.database, wanted, size, queueKey);
      const sent = await this.#sendFile(round, wanted, file);
      if (sent === "interrupted") return true;
      if (sent === "finished") {
        needsRound = true;
      } else {
        this.#progressOf(wanted).stalls = MAX_STALLS;
        this.stuck ??= sent;
      }
    }
    return needsRound;
  }

  async #sendFile(round: Round, wanted: Wanted, file: StoredFile | undefined): Promise<UploadOutcome> {
    const progress = this.#progressOf(wanted);
    let offset = wanted.offset;
    let isDamaged = false;
    while (progress.stalls < MAX_STALLS) {
      const chunk = isDamaged ? undefined : await file?.read(offset, this.core.budgets.attachments.bytes);
      if (!file || !chunk) {
        this.lost.push({ device: wanted.device, sha256: wanted.sha256 });
        progress.stalls++;
        return "finished";
      }
      const { total } = file;
      const reply = await this.#sendNext(round, { ...wanted, offset }, chunk, total);
      if (reply instanceof AgentError) return reply;
      const isOffsetWrong = reply.offset <= offset || reply.offset > total;
      if (reply.done || isOffsetWrong) progress.stalls++;
      offset = reply.done ? total : Math.min(reply.offset, total);
      this.#reached(wanted, offset);
      this.core.events.emit({ type: "uploading", sent: offset, total });
      if (reply.done) return "finished";
      // Check the file itself. An unsigned reply must never be enough to declare it lost.
      if (isOffsetWrong) isDamaged = !(await file.isIntact());
      if (reply.standing !== round.answer.standing || (await this.meanwhile.mustYield()))
        return "interrupted";
    }
    return new Unreachable("broken", "an attachment keeps arriving damaged");
  }

  /** After a file's last chunk the hub checks and scans the whole of it, which can take a long time. */
  #sendNext(round: Round, place: Wanted, chunk: Bytes, total: number): Promise<ChunkReply | AgentError> {
    if (place.offset + chunk.length < total) return this.#sendChunk(round, place, chunk, total);
    // Rounds run beside the last chunk, and would break it off if it were still arriving. So the last byte goes
    // as a chunk of its own.
    if (chunk.length > MIN_CHUNK_BYTES / 2)
      return this.#sendChunk(round, place, chunk.subarray(0, -1), total);
    return withChildAbort(this.signal, async (checking) => {
      const rounds = this.meanwhile.duringFileCheck(checking.signal);
      try {
        return await this.#sendChunk(round, place, chunk, total);
      } finally {
        checking.abort();
        await rounds;
      }
    });
  }

  async #sendChunk(
    round: Round,
    place: Wanted,
    body: Bytes,
    total: number,
  ): Promise<ChunkReply | AgentError> {
    const { offset } = place;
    const isLast = offset + body.length >= total;
    try {
      const reply = await this.core.hub.call(round.outgoing.caller, {
        method: "PUT",
        path: `/api/v1/device/attachments/${fileName(place)}?offset=${offset}`,
        mediaType: "application/octet-stream",
        body,
        // After the last chunk the hub checks and scans the whole file.
        processingTime: isLast ? (total / MIB) * SECOND : 0,
        signal: this.signal,
      });
      if (!isLast) this.core.budgets.attachments.succeeded(body.length, reply.sinceSent());
      return await verifying(() => parseJson(ChunkReply, fromUtf8(reply.body)));
    } catch (error) {
      // The chunk is too small for its size to be the cause. Other files may still get through.
      if (isOutage(error, "busy") && error.retryAfter === undefined && body.length <= MIN_CHUNK_BYTES)
        return error;
      if (is(error, "refused") && error.code === "invalid_request") {
        return { offset, done: false, standing: round.answer.standing };
      }
      throw new RequestFailure(error, { traffic: "attachments", bytes: body.length });
    }
  }

  #progressOf(key: AttachmentKey): FileProgress {
    const progress = this.#files.get(fileName(key)) ?? { furthest: 0, stalls: 0 };
    this.#files.set(fileName(key), progress);
    return progress;
  }

  #reached(key: AttachmentKey, offset: number): void {
    const progress = this.#progressOf(key);
    progress.furthest = Math.max(progress.furthest, offset);
  }
}
