// Runs one round: sends a request, verifies that the answer is the hub's, and stores it.

import type { Core } from "../core.js";
import { verifying } from "../errors.js";
import { checkAnswers, type Reply } from "../hub-client.js";
import { digest, fromUtf8, utf8 } from "../protocol/bytes.js";
import { decodeEnvelope, encodeEnvelope, ENVELOPE_TYPE } from "../protocol/envelope.js";
import { mayFollowMove } from "../protocol/link.js";
import { Changes, ordersWipe, parseJson, SignedStanding, SyncAnswer } from "../protocol/messages.js";
import { verifyMove, verifyStatement } from "../protocol/trust.js";
import { SECOND } from "../time.js";
import { apply, obeyWipeOrder, type Applied, type VerifiedAnswer } from "./apply.js";
import { storeMove } from "./moving.js";
import { RequestFailure } from "./traffic.js";
import { buildRequest, type Outgoing, type Plan } from "./outgoing.js";
import { setAsideDamaged } from "./receipts.js";

export interface Round {
  outgoing: Outgoing;
  answer: SyncAnswer;
  applied: Applied;
}

/** Throws a `RequestFailure`, or the error that kept a request from being made. */
export async function round(core: Core, plan: Plan, signal?: AbortSignal): Promise<Round> {
  const outgoing = await nextRequest(core, plan);
  const { caller, request, rows, frames } = outgoing;
  const pushed = rows.reduce((sum, { bytes }) => sum + bytes, 0);
  try {
    const reply = await core.hub.call(caller, {
      path: "/api/v1/device/sync",
      mediaType: ENVELOPE_TYPE,
      body: await encodeEnvelope([utf8(JSON.stringify(request)), ...frames]),
      head: rows.at(-1)?.hash,
      processingTime: (plan.wait ?? 0) * SECOND,
      signal,
    });
    const verified = await verifying(() => verifyAnswer(outgoing, reply)).catch(async (error: unknown) => {
      if (await hasWipeOrder(outgoing, reply)) await obeyWipeOrder(core, outgoing.identity.certified.device);
      throw error;
    });
    core.events.emit({ type: "link", isUp: true });
    if (!plan.wait) {
      core.budgets.captures.succeeded(pushed, reply.sinceSent());
      core.budgets.documents.succeeded(verified.pageBytes, reply.sinceSent());
    }
    const applied = await apply(core, outgoing, verified);
    if (verified.moved) await storeMove(core, verified.answer.device, verified.moved);
    core.announceChange();
    return { outgoing, answer: verified.answer, applied };
  } catch (error) {
    // One capture cannot be made smaller.
    if (rows.length > 0)
      throw new RequestFailure(error, { traffic: "captures", bytes: rows.length > 1 ? pushed : 0 });
    throw new RequestFailure(
      error,
      request.pull_bytes ? { traffic: "documents", bytes: request.pull_bytes } : undefined,
    );
  }
}

/** Runs one round that pushes and pulls nothing, to get the signed reason behind an unsigned refusal. */
export async function fetchStanding(core: Core): Promise<void> {
  // The caller has its own error to report.
  await round(core, {}).catch(() => undefined);
  core.notifyNewWork();
}

/**
 * Asks at `address` whether the hub has moved there, and follows it if so. Returns whether it has. Anyone can
 * make a link that names the hub's root key, so the request carries no captures.
 */
export async function followHubTo(core: Core, address: string): Promise<boolean> {
  await round(core, { otherAddress: address }).catch((thrown: unknown) => {
    throw RequestFailure.of(thrown).error;
  });
  core.notifyNewWork();
  return (await core.store.read()).metadata.identity?.hub === address;
}

/** Sets aside any damaged captures at the front of the queue, so that they hold up nothing. */
async function nextRequest(core: Core, plan: Plan): Promise<Outgoing> {
  for (;;) {
    const next = await buildRequest(core, plan);
    const { damaged } = next;
    if (!damaged) return next;
    await core.store.update(({ metadata }, writes) => setAsideDamaged(core, metadata, writes, damaged));
  }
}

/** Whether the hub has signed a wipe order for this device and this request, whatever else the reply holds. */
async function hasWipeOrder({ identity }: Outgoing, reply: Reply): Promise<boolean> {
  try {
    const [head] = await decodeEnvelope(reply.body);
    const [signed] = await verifyStatement(identity, "answer", SignedStanding, fromUtf8(head));
    return signed.proof === reply.jti && signed.device === identity.certified.device && ordersWipe(signed);
  } catch {
    return false;
  }
}

/** Verifies that the hub signed everything in the reply, for this device and this request. */
async function verifyAnswer({ identity, rows }: Outgoing, reply: Reply): Promise<VerifiedAnswer> {
  const [head, ...frames] = await decodeEnvelope(reply.body);
  const [answer, epoch] = await verifyStatement(identity, "answer", SyncAnswer, fromUtf8(head));
  checkAnswers(reply, answer.proof);
  if (answer.device !== identity.certified.device) throw new Error("it is for another device");

  const { receipt, refusal } = answer;
  const count = receipt?.runs.reduce((sum, run) => sum + run.count, 0) ?? 0;
  const last = rows[count - 1];
  const isSameHead = last?.position.device !== answer.device || last.hash === receipt?.head;
  if (count > rows.length || (count < rows.length && !refusal) || !isSameHead) {
    throw new Error("its receipt is for other captures");
  }
  const promised = answer.operators.flatMap(({ page }) => (page ? [page.digest] : []));
  if (promised.join() !== (await Promise.all(frames.map(digest))).join()) {
    throw new Error("its documents were altered");
  }
  // A notice that does not verify is ignored, so that the rest of the answer still counts.
  const moved = answer.moved ? await verifyMove(identity, answer.moved).catch(() => undefined) : undefined;
  return {
    answer,
    epoch,
    moved: moved?.proof === reply.jti && mayFollowMove(reply.from, moved.address) ? moved : undefined,
    pages: frames.map((frame) => parseJson(Changes, fromUtf8(frame))),
    pageBytes: frames.reduce((sum, frame) => sum + frame.length, 0),
    sinceSent: reply.sinceSent,
  };
}
