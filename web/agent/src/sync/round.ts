// One round: send a request, prove that the answer is the hub's, and store it.

import type { Core } from "../core.js";
import { proving } from "../errors.js";
import { mustAnswer, type Reply } from "../hub-client.js";
import { digest, fromUtf8, utf8 } from "../protocol/bytes.js";
import { decodeEnvelope, encodeEnvelope, ENVELOPE_TYPE } from "../protocol/envelope.js";
import { Answer, Page, parseJson } from "../protocol/messages.js";
import { verifyStatement } from "../protocol/trust.js";
import { SECOND } from "../time.js";
import { apply, type Applied, type Heard } from "./apply.js";
import { Setback } from "./traffic.js";
import { outgoing, type Outgoing, type Plan } from "./outgoing.js";
import { giveUpOn } from "./receipts.js";

export interface Round {
  asked: Outgoing;
  answer: Answer;
  applied: Applied;
}

/** Throws a `Setback`, or the error that kept a request from being made. */
export async function round(core: Core, plan: Plan, signal?: AbortSignal): Promise<Round> {
  const asked = await nextRequest(core, plan);
  const { caller, request, rows, frames } = asked;
  const pushed = rows.reduce((sum, { bytes }) => sum + bytes, 0);
  try {
    const reply = await core.hub.call(caller, {
      path: "/api/v1/device/sync",
      mediaType: ENVELOPE_TYPE,
      body: await encodeEnvelope([utf8(JSON.stringify(request)), ...frames]),
      head: rows.at(-1)?.hash,
      thinking: (plan.wait ?? 0) * SECOND,
      signal,
    });
    const heard = await proving(() => prove(asked, reply));
    core.events.emit({ type: "link", isUp: true });
    if (!plan.wait) {
      core.pace.push.succeeded(pushed, reply.sinceSent());
      core.pace.pull.succeeded(heard.pageBytes, reply.sinceSent());
    }
    const applied = await apply(core, asked, heard);
    core.announce();
    return { asked, answer: heard.answer, applied };
  } catch (error) {
    // One capture cannot be made smaller.
    if (rows.length > 0) throw new Setback(error, { lane: "push", bytes: rows.length > 1 ? pushed : 0 });
    throw new Setback(error, request.pull_bytes ? { lane: "pull", bytes: request.pull_bytes } : undefined);
  }
}

/** One round with nothing pushed or pulled, after an unsigned refusal that may have a signed cause. */
export async function learnStanding(core: Core): Promise<void> {
  // The caller has its own error to report.
  await round(core, {}).catch(() => undefined);
  core.stir();
}

/** Sets aside any damaged captures at the front of the queue, so that they hold up nothing. */
async function nextRequest(core: Core, plan: Plan): Promise<Outgoing> {
  for (;;) {
    const next = await outgoing(core, plan);
    const { damaged } = next;
    if (!damaged) return next;
    await core.store.update(({ ledger }, writes) => giveUpOn(core, ledger, writes, damaged));
  }
}

/** Everything in the result is under the hub's signature, for this device and this very request. */
async function prove({ identity, rows }: Outgoing, reply: Reply): Promise<Heard> {
  const [head, ...frames] = await decodeEnvelope(reply.body);
  const [answer, epoch] = await verifyStatement(identity, "answer", Answer, fromUtf8(head));
  mustAnswer(reply, answer.proof);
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
  return {
    answer,
    epoch,
    pages: frames.map((frame) => parseJson(Page, fromUtf8(frame))),
    pageBytes: frames.reduce((sum, frame) => sum + frame.length, 0),
    sinceSent: reply.sinceSent,
  };
}
