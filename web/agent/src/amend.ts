// Queues a correction or a withdrawal. Each is a new capture that names the old one, which never changes.

import { enqueue, type Captured, type CaptureOptions, type Subject } from "./capture.js";
import type { Core } from "./core.js";
import { AgentError } from "./errors.js";
import { OwnCaptures } from "./own-captures.js";
import { amendmentOf } from "./protocol/amendment.js";
import type { Snapshot } from "./state.js";

/** Without a `tag`, the correction has the original's. */
export interface AmendOptions extends CaptureOptions {
  /** Up to 500 characters, which the reviewer and the app's backend see. */
  reason?: string;
}

export type WithdrawOptions = Omit<AmendOptions, "attachments">;

function correcting(core: Core, id: string, reason: string | undefined, withdraws: boolean) {
  return async (snapshot: Snapshot): Promise<Subject> => {
    const { capture, reference } = await (await OwnCaptures.read(core, snapshot)).find(id);
    const { kind, tag, refusal } = capture;
    if (refusal) throw new AgentError("input", refusal);
    return { kind, tag, amends: amendmentOf(reference, reason, withdraws) };
  };
}

export const amend = (core: Core, id: string, json: string, options: AmendOptions): Promise<Captured> =>
  enqueue(core, correcting(core, id, options.reason, false), json, options);

export const withdraw = (core: Core, id: string, options: WithdrawOptions): Promise<Captured> =>
  enqueue(core, correcting(core, id, options.reason, true), "null", { ...options, attachments: [] });
