// One sync: learn the device's standing, refresh each operator, push the queue, pull documents, and last of
// all upload attachments.
//
// A sync is a series of rounds, each one request and one signed answer. The hub takes any request twice
// without harm. So there is nothing to recover after a dropped reply or a closed tab: the next round starts
// from what the store holds.

import type { Core } from "../core.js";
import { dropAbandonedDrafts } from "../drafts.js";
import { AgentError, asAgentError, is, messageOf, storageFull } from "../errors.js";
import { idOf, wantsRefresh } from "../operator.js";
import { Situation, stoppage } from "../state.js";
import { dropOverdue } from "../store/retention.js";
import * as queue from "../store/queue.js";
import { HOUR } from "../time.js";
import { refresh } from "../tokens.js";
import { PATIENT } from "../job-locks.js";
import { Lanes, Setback, type Lane } from "./traffic.js";
import type { Plan } from "./outgoing.js";
import { round, type Round } from "./round.js";
import { Uploads } from "./uploads.js";
import { eraseWork, finishWipe } from "./wipe.js";

/** How often in one sync the hub may say that it has gone back in time. */
const RESENDS = 3;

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

/** Whether a sign-out waits to be sent, or `withCaptures` a capture. */
export async function hasUnsent({ store }: Core, withCaptures: boolean): Promise<boolean> {
  if ((await store.read()).ledger.signOuts.length > 0) return true;
  return withCaptures && (await queue.oldest(store.database, "queued", 1)).length > 0;
}

export class Pass {
  readonly report: Report = { delivered: 0, held: 0, pulled: 0, wiped: false, warnings: [] };
  readonly lanes = new Lanes();
  refreshFailure: AgentError | undefined;
  /** It ran to its end, so the hub answers, whatever could not be sent. */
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
    this.#uploads = new Uploads(core, signal, () => hasUnsent(core, this.lanes.isOpen("push")));
  }

  /** Succeeds when nothing is left to send. */
  run(): Promise<Report> {
    return this.core.turns.take("sync", PATIENT, () => this.runInTurn(), this.signal);
  }

  async runInTurn(): Promise<Report> {
    const { core, lanes, report } = this;
    try {
      while (!this.isFinished) {
        try {
          this.isFinished = !(await this.#step());
        } catch (thrown) {
          const setback = Setback.of(thrown);
          const { load } = setback;
          lanes.failed(setback, () => !!load && core.pace[load.lane].failed(load.bytes));
        }
      }
    } catch (error) {
      if (is(error, "unreachable") || is(error, "refused")) core.events.emit({ type: "link", isUp: false });
      throw error;
    } finally {
      await core.noteUnsent();
    }
    const { push, pull, files } = lanes.closedBy;
    if (pull) report.warnings.push(`Documents could not be fetched. ${pull.message}`);
    const stuck = push ?? files ?? this.#uploads.stuck;
    // A request that seemed to fail may have got through, or another tab may have sent the rest.
    if (stuck && (await queue.pending(core.store.database)) > 0) throw stuck;
    return report;
  }

  /** Returns whether another is needed. */
  async #step(): Promise<boolean> {
    const { core, lanes } = this;
    const resumesUpload = lanes.isProbing && this.#uploads.progress > 0;
    const latest = await round(core, this.#plan(), this.signal);
    const { asked, answer, applied } = latest;
    const { standing } = asked.identity;
    this.#heard(latest);
    if (standing === "wiped" && answer.standing === "wiped") {
      this.report.wiped = true;
      await finishWipe(core, answer.device);
      return false;
    }

    const isRevoked = standing !== "active" || answer.standing !== "active";
    const wantsVerdict = !isRevoked && (await this.#refreshOperators());
    const [pushes, uploads] = [lanes.isOpen("push"), lanes.isOpen("files")];
    const isPullDue = applied.morePages || (!asked.request.pull_bytes && asked.operators.length > 0);
    // A link that keeps breaking during an upload is not asked for documents after each break.
    const isUploadNext = resumesUpload && uploads && answer.wanted.length > 0;
    const pulls = lanes.isOpen("pull") && isPullDue && !isRevoked && !isUploadNext;
    if (wantsVerdict || pulls || (applied.moreOutcomes && pushes) || (await hasUnsent(core, pushes)))
      return true;
    if (uploads && (await this.#uploads.send(latest))) return true;
    if (isRevoked) return answer.wanted.length === 0 && eraseWork(core);
    await this.#tidy();
    return hasUnsent(core, pushes);
  }

  #plan(): Plan {
    const { lanes } = this;
    const carries = (lane: Lane): boolean => lanes.isOpen(lane) && !lanes.isProbing;
    return {
      push: carries("push"),
      pull: carries("pull") ? (lanes.areSplit ? "alone" : "with_last_batch") : undefined,
      followHeld: this.#rounds === 0 && !lanes.isProbing,
      lost: this.#uploads.lost,
    };
  }

  #heard({ answer, applied }: Round): void {
    const { lanes, report } = this;
    this.#rounds++;
    report.delivered += applied.delivered;
    report.held += applied.held;
    report.pulled += applied.pulled;
    lanes.answered();
    if (answer.receipt) lanes.moved("push");
    if (applied.pulled > 0) lanes.moved("pull");
    if (this.#uploads.heard(answer.wanted)) lanes.moved("files");
    if (applied.hasNoRoomForPages) lanes.close("pull", storageFull());
    if (answer.refusal === "upload_closed") {
      const message = "This revoked device has used up its last upload. Ask your Plant Head to extend it.";
      const closed = new AgentError("refused", { code: "upload_closed", message });
      lanes.close("push", closed);
      lanes.close("files", closed);
    } else if (answer.refusal === "resend" && ++this.#resends > RESENDS) {
      const message = "The hub keeps losing what it is sent. Tell IT; the work is kept.";
      lanes.close("push", new AgentError("failed", { code: "hub_forgets", message }));
    }
  }

  /** Returns whether a refresh was refused. That is not signed, so the next round asks the hub why. */
  async #refreshOperators(): Promise<boolean> {
    const contents = await this.core.store.read();
    // Another tab has heard an order meanwhile.
    if (stoppage(contents)) return true;
    const { now } = new Situation(this.core, contents);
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

  /** It reads every row, so it is done hourly, and after every hundred captures or ten megabytes sent. */
  async #tidy(): Promise<void> {
    const { core, report } = this;
    core.tidied.sent += report.delivered + report.held + this.#uploads.progress / 100_000;
    if (core.tidied.sent < 100 && performance.now() - core.tidied.at < HOUR) return;
    core.tidied = { at: performance.now(), sent: 0 };
    try {
      await core.store.update(async (contents, writes) => {
        // The hub's own time, since a wall clock that has just jumped must not make anything look old.
        const now = contents.ledger.identity?.lastSync ?? 0;
        await dropOverdue(core.store.database, writes, now);
        await dropAbandonedDrafts(core.store.database, contents, writes, now);
      });
    } catch (error) {
      report.warnings.push(`Old captures could not be cleared away. ${messageOf(error)}`);
    }
  }
}
