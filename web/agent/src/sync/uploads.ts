// Sends the attachments that the hub says it wants, a chunk at a time, from where it says it is.

import type { Core } from "../core.js";
import { AgentError, is, isOutage, proving, Unreachable } from "../errors.js";
import { fromUtf8, type Bytes } from "../protocol/bytes.js";
import { MIB } from "../protocol/limits.js";
import { ChunkReply, parseJson, type AttachmentKey, type Wanted } from "../protocol/messages.js";
import { fileName, StoredFile } from "../store/attachments.js";
import * as queue from "../store/queue.js";
import { SECOND } from "../time.js";
import { Setback } from "./traffic.js";
import { LEAST_CHUNK } from "./budgets.js";
import type { Round } from "./round.js";

/** How often in one sync an upload may make no headway, start over or be wanted again after it was done. */
const SETBACKS = 4;

interface Tally {
  furthest: number;
  setbacks: number;
}

/** `finished`: the hub wants no more of it, or it is lost. An error: it cannot be finished in this sync. */
type Sent = "finished" | "interrupted" | AgentError;

export class Uploads {
  /** Files that the hub wants and that cannot be read. The next round says so. */
  lost: AttachmentKey[] = [];
  /** Why some file could not be finished. */
  stuck: AgentError | undefined;
  readonly #tallies = new Map<string, Tally>();
  #reported = 0;

  constructor(
    private readonly core: Core,
    private readonly signal: AbortSignal | undefined,
    /** Says whether something more urgent has come up. */
    private readonly mustYield: () => Promise<boolean>,
  ) {}

  get progress(): number {
    return [...this.#tallies.values()].reduce((sum, { furthest }) => sum + furthest, 0);
  }

  /**
   * The hub keeps what it got of a chunk that broke off, so even a failed request can be headway. Returns
   * whether there has been any since the last call.
   */
  heard(wanted: Wanted[]): boolean {
    this.lost = [];
    for (const each of wanted) this.#reached(each, each.offset);
    const before = this.#reported;
    this.#reported = this.progress;
    return this.#reported !== before;
  }

  /** Returns whether another round is needed, to hear what came of it. */
  async send(round: Round): Promise<boolean> {
    if (round.answer.wanted.length === 0) return false;
    const { store } = this.core;
    const { vault } = await store.read();
    // Of every stage: the hub also wants the files of a capture whose receipt has not got through.
    const rows = await queue.everyRow(store.database);
    const sizes = new Map(rows.flatMap(({ files }) => files.map(({ name, size }) => [name, size])));
    let hasNews = false;
    for (const wanted of vault ? round.answer.wanted : []) {
      const size = sizes.get(fileName(wanted));
      const opener = wanted.device === round.answer.device ? vault?.queue : undefined;
      const file = size === undefined ? undefined : new StoredFile(store.database, wanted, size, opener);
      const sent = await this.#sendFile(round, wanted, file);
      if (sent === "interrupted") return true;
      if (sent === "finished") hasNews = true;
      else [this.#tally(wanted).setbacks, this.stuck] = [SETBACKS, this.stuck ?? sent];
    }
    return hasNews;
  }

  async #sendFile(round: Round, wanted: Wanted, file: StoredFile | undefined): Promise<Sent> {
    const tally = this.#tally(wanted);
    let [offset, isDamaged] = [wanted.offset, false];
    while (tally.setbacks < SETBACKS) {
      const chunk = isDamaged ? undefined : await file?.read(offset, this.core.pace.files.bytes);
      if (!file || !chunk) {
        this.lost.push({ device: wanted.device, sha256: wanted.sha256 });
        tally.setbacks++;
        return "finished";
      }
      const { total } = file;
      const reply = await this.#sendChunk(round, { ...wanted, offset }, chunk, total);
      if (reply instanceof AgentError) return reply;
      const isAstray = reply.offset <= offset || reply.offset > total;
      if (reply.done || isAstray) tally.setbacks++;
      offset = reply.done ? total : Math.min(reply.offset, total);
      this.#reached(wanted, offset);
      this.core.events.emit({ type: "uploading", sent: offset, total });
      if (reply.done) return "finished";
      // Only the file itself can show that it is damaged. An unsigned reply never loses one.
      if (isAstray) isDamaged = !(await file.isWhole());
      if (reply.standing !== round.answer.standing || (await this.mustYield())) return "interrupted";
    }
    return new Unreachable("broken", "an attachment keeps arriving damaged");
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
      const reply = await this.core.hub.call(round.asked.caller, {
        method: "PUT",
        path: `/api/v1/device/attachments/${fileName(place)}?offset=${offset}`,
        mediaType: "application/octet-stream",
        body,
        // After the last chunk the hub checks and scans the whole file.
        thinking: isLast ? (total / MIB) * SECOND : 0,
        signal: this.signal,
      });
      if (!isLast) this.core.pace.files.succeeded(body.length, reply.sinceSent());
      return await proving(() => parseJson(ChunkReply, fromUtf8(reply.body)));
    } catch (error) {
      // It is not for its size, and other files may fare better.
      if (isOutage(error, "busy") && error.retryAfter === undefined && body.length <= LEAST_CHUNK)
        return error;
      if (is(error, "refused") && error.code === "invalid_request") {
        return { offset, done: false, standing: round.answer.standing };
      }
      throw new Setback(error, { lane: "files", bytes: body.length });
    }
  }

  #tally(key: AttachmentKey): Tally {
    const tally = this.#tallies.get(fileName(key)) ?? { furthest: 0, setbacks: 0 };
    this.#tallies.set(fileName(key), tally);
    return tally;
  }

  #reached(key: AttachmentKey, offset: number): void {
    const tally = this.#tally(key);
    tally.furthest = Math.max(tally.furthest, offset);
  }
}
