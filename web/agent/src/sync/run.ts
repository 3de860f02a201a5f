// Runs a sync. It learns the device's standing, refreshes each operator, pushes the queue, pulls documents
// and finally uploads attachments.
//
// A sync is a series of rounds, each one request and one signed answer. The hub takes any request twice
// without harm. So there is nothing to recover after a dropped reply or a closed tab: the next round starts
// from what the store holds.

import type { Core } from "../core.js";
import { dropAbandonedDrafts } from "../drafts.js";
import { AgentError, asAgentError, is, messageOf, storageFull } from "../errors.js";
import { idOf, wantsRefresh } from "../operator.js";
import { NOT_UNDERSTOOD, ordersWipe } from "../protocol/messages.js";
import { Snapshot, deviceBlock } from "../state.js";
import { dropOverdue } from "../store/retention.js";
import * as queue from "../store/queue.js";
import { HOUR, sleep } from "../time.js";
import { refresh } from "../tokens.js";
import { JOB_LOCK_TIMEOUT } from "../job-locks.js";
import { TrafficHealth, RequestFailure, type Traffic } from "./traffic.js";
import type { Plan } from "./outgoing.js";
import { round, type Round } from "./round.js";
import { Uploads } from "./uploads.js";
import { eraseWork, finishWipe } from "./wipe.js";

/** How often in one sync the hub may say that it has lost captures and needs them again. */
const MAX_RESENDS = 3;
/** In milliseconds. */
const FILE_CHECK_POLL_INTERVAL = 500;

export interface Report {
  delivered: number;
  held: number;
  /** Documents added, changed or removed. */
  pulled: number;
  /** This sync finished the wipe of a revoked device. */
  wiped: boolean;
  /** Trouble that did not stop the work from being sent. */
  warnings: string[];
}

/** Whether a sign-out is waiting to be sent. With `withCaptures`, a queued capture counts too. */
export async function hasUnsent({ store }: Core, withCaptures: boolean): Promise<boolean> {
  if ((await store.read()).metadata.signOuts.length > 0) return true;
  return withCaptures && (await queue.oldest(store.database, "queued", 1)).length > 0;
}

export class SyncRun {
  readonly report: Report = { delivered: 0, held: 0, pulled: 0, wiped: false, warnings: [] };
  readonly health = new TrafficHealth();
  refreshFailure: AgentError | undefined;
  /** The sync ran to its end. So the hub can be reached, even if something could not be sent. */
  isFinished = false;
  readonly #uploads: Uploads;
  /** Each operator gets one refresh, so that one that fails does not hold up the rest. */
  readonly #refreshed = new Set<string>();
  #rounds = 0;
  #resends = 0;

  constructor(
    private readonly core: Core,
    private readonly signal?: AbortSignal,
  ) {
    this.#uploads = new Uploads(core, signal, {
      mustYield: () => hasUnsent(core, this.health.isEnabled("captures")),
      duringFileCheck: (checking) => this.#syncDuringFileCheck(checking),
    });
  }

  /** Succeeds when nothing is left to send. */
  run(): Promise<Report> {
    return this.core.locks.run("sync", JOB_LOCK_TIMEOUT, () => this.runUnderLock(), this.signal);
  }

  async runUnderLock(): Promise<Report> {
    const { core, health, report } = this;
    try {
      while (!this.isFinished) {
        try {
          this.isFinished = !(await this.#step());
        } catch (thrown) {
          const failure = RequestFailure.of(thrown);
          const { load } = failure;
          health.recordFailure(failure, () => !!load && core.budgets[load.traffic].failed(load.bytes));
        }
      }
    } catch (error) {
      if (is(error, "unreachable") || is(error, "refused")) core.events.emit({ type: "link", isUp: false });
      throw error;
    } finally {
      await core.noteUnsent();
    }
    const { captures, documents, attachments } = health.disabledBy;
    if (documents) report.warnings.push(`Documents could not be fetched. ${documents.message}`);
    const stuck = captures ?? attachments ?? this.#uploads.stuck;
    // A request that seemed to fail may have got through, or another tab may have sent the rest.
    if (stuck && (await queue.pending(core.store.database)) > 0) throw stuck;
    return report;
  }

  /** Runs one round, and does what its answer calls for. Returns whether another round is needed. */
  async #step(): Promise<boolean> {
    const { core, health } = this;
    const resumesUpload = health.isProbing && this.#uploads.progress > 0;
    const latest = await round(core, this.#plan(), this.signal);
    const { outgoing, answer, applied } = latest;
    const { standing } = outgoing.identity;
    this.#recordAnswer(latest);
    if (standing === "wiped" && answer.standing === "wiped") {
      this.report.wiped = true;
      await finishWipe(core, answer.device);
      return false;
    }

    const isRevoked = standing !== "active" || ordersWipe(answer);
    const wantsVerdict = !isRevoked && (await this.#refreshOperators());
    const pushes = health.isEnabled("captures");
    const uploads = health.isEnabled("attachments");
    const isPullDue = applied.morePages || (!outgoing.request.pull_bytes && outgoing.operators.length > 0);
    // If the connection keeps breaking during an upload, do not ask for documents after each break.
    const isUploadNext = resumesUpload && uploads && answer.wanted.length > 0;
    const pulls = health.isEnabled("documents") && isPullDue && !isRevoked && !isUploadNext;
    if (wantsVerdict || pulls || (applied.moreOutcomes && pushes) || (await hasUnsent(core, pushes)))
      return true;
    if (uploads && (await this.#uploads.send(latest))) return true;
    // An unknown refusal may mean that the hub lacks some of the work.
    if (isRevoked) return answer.wanted.length === 0 && answer.refusal !== "other" && eraseWork(core);
    await this.#cleanUp();
    return hasUnsent(core, pushes);
  }

  /**
   * Keeps running rounds while the hub checks a file, so that captures and revocations are not delayed. It
   * stops at a failure, and leaves that to the round after the upload.
   */
  async #syncDuringFileCheck(checking: AbortSignal): Promise<void> {
    const plan = { push: this.health.isEnabled("captures") };
    for (;;) {
      await sleep(FILE_CHECK_POLL_INTERVAL, checking);
      if (checking.aborted) return;
      const latest = await round(this.core, plan, checking).catch(() => undefined);
      if (!latest) return;
      this.#count(latest);
    }
  }

  #plan(): Plan {
    const { health } = this;
    const carries = (traffic: Traffic): boolean => health.isEnabled(traffic) && !health.isProbing;
    return {
      push: carries("captures"),
      pull: carries("documents") ? (health.pullsSeparately ? "alone" : "with_last_batch") : undefined,
      followHeld: this.#rounds === 0 && !health.isProbing,
      lost: this.#uploads.lost,
    };
  }

  #count({ applied }: Round): void {
    this.report.delivered += applied.delivered;
    this.report.held += applied.held;
    this.report.pulled += applied.pulled;
  }

  #recordAnswer(latest: Round): void {
    const { health } = this;
    const { answer, applied } = latest;
    this.#rounds++;
    this.#count(latest);
    health.recordAnswer();
    if (answer.receipt) health.recordProgress("captures");
    if (applied.pulled > 0) health.recordProgress("documents");
    if (this.#uploads.recordAnswer(answer.wanted)) health.recordProgress("attachments");
    if (applied.hasNoRoomForPages) health.disable("documents", storageFull());
    if (answer.refusal === "upload_closed") {
      const message = "This revoked device has used up its last upload. Ask your Plant Head to extend it.";
      const closed = new AgentError("refused", { code: "upload_closed", message });
      health.disable("captures", closed);
      health.disable("attachments", closed);
    } else if (answer.refusal === "other") {
      health.disable("captures", new AgentError("refused", NOT_UNDERSTOOD));
    } else if (answer.refusal === "resend" && ++this.#resends > MAX_RESENDS) {
      const message = "The hub keeps losing what it is sent. Tell IT; the work is kept.";
      health.disable("captures", new AgentError("failed", { code: "hub_forgets", message }));
    }
  }

  /** Returns whether a refresh was refused. A refusal is not signed, so the next round asks the hub why. */
  async #refreshOperators(): Promise<boolean> {
    const contents = await this.core.store.read();
    // The device may have become unusable meanwhile, as when another tab has learnt of a revocation.
    if (deviceBlock(contents)) return true;
    const { now } = new Snapshot(this.core, contents);
    let wasRefused = false;
    for (const operator of contents.secrets.operators) {
      if (!wantsRefresh(operator, now) || this.#refreshed.has(idOf(operator))) continue;
      this.#refreshed.add(idOf(operator));
      try {
        await refresh(this.core, operator, this.signal);
      } catch (thrown) {
        const error = (this.refreshFailure = asAgentError(thrown));
        if (error.kind === "cancelled") throw error;
        this.report.warnings.push(
          `The token of ${operator.lease.operator.email} was not renewed. ${error.message}`,
        );
        wasRefused ||= error.kind === "refused";
        // The rest would each wait as long for the same result.
        if (error.kind === "unreachable") break;
      }
    }
    return wasRefused;
  }

  /**
   * Deletes old captures and drafts. That reads every row, so it is done hourly, and after every hundred
   * captures or ten megabytes sent.
   */
  async #cleanUp(): Promise<void> {
    const { core, report } = this;
    core.lastCleanup.sent += report.delivered + report.held + this.#uploads.progress / 100_000;
    if (core.lastCleanup.sent < 100 && performance.now() - core.lastCleanup.at < HOUR) return;
    core.lastCleanup = { at: performance.now(), sent: 0 };
    try {
      await core.store.update(async (contents, writes) => {
        // The hub's own time, since a wall clock that has just jumped must not make anything look old.
        const now = contents.metadata.identity?.lastSync ?? 0;
        await dropOverdue(core.store.database, writes, now);
        await dropAbandonedDrafts(core.store.database, contents, writes, now);
      });
    } catch (error) {
      report.warnings.push(`Old captures could not be cleared away. ${messageOf(error)}`);
    }
  }
}
