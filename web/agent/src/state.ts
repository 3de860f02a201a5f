// Derives the agent's state from the store and the clock.
//
// The state itself is never stored. So no crash can leave it half changed, and no timer has to update it.

import type { Core } from "./core.js";
import { notAllowed, type AgentError, type Reason } from "./errors.js";
import type { Caller } from "./hub-client.js";
import { findOperator, idOf, mustSetPin, pinOf, type Operator } from "./operator.js";
import type { Vault } from "./store/keys.js";
import type { Identity } from "./store/metadata.js";
import type { Contents } from "./store/store.js";
import { MINUTE, SECOND } from "./time.js";

/** Captures and reads work in `active` and `grace`. The queue uploads in every state but `unenrolled`. */
export type State = "unenrolled" | "signed_out" | "locked" | "active" | "grace" | "expired" | "revoked";

const MESSAGES = {
  unenrolled: "This device is not enrolled. Ask your Plant Head for an enrolment link.",
  device_wiped: "This device was revoked. It has handed in its work and erased itself.",
  device_revoked: "This device has been revoked. It hands in its work, and then erases itself.",
  keys_gone: "The device's keys are gone. Enrol it again; its unsent work will go to a reviewer.",
  keys_locked: "The browser cannot use the device's keys just now. Unlock the device and try again.",
  signed_out: "Nobody is signed in. Sign in first.",
  lease_over: "This device has been offline for too long. Connect and sync to carry on.",
  choose_pin: "Choose a PIN to carry on.",
  sign_in_for_pin: "This app needs a PIN. Sign in again, and then choose one.",
  enter_pin: "Enter your PIN to carry on.",
  taken_over: "Another operator has taken over the device.",
};

export const reasonFor = (code: keyof typeof MESSAGES): Reason => ({ code, message: MESSAGES[code] });

interface DeviceBlock {
  state: State;
  reason: Reason;
}

/** Why no operator can use the device, if that is so. */
export function deviceBlock({ metadata, signer, vault }: Contents): DeviceBlock | undefined {
  if (!metadata.identity) return { state: "unenrolled", reason: reasonFor("unenrolled") };
  const isErased = metadata.identity.standing === "wiped";
  if (signer === undefined || (vault === undefined && !isErased)) {
    return { state: "unenrolled", reason: reasonFor("keys_gone") };
  }
  if (metadata.identity.standing !== "active")
    return { state: "revoked", reason: reasonFor("device_revoked") };
  return signer && vault ? undefined : { state: "locked", reason: reasonFor("keys_locked") };
}

/** The device's identity and the means to call the hub, even if it is revoked. Throws if it cannot sign. */
export function deviceOf(contents: Contents): { identity: Identity; caller: Caller } {
  const { metadata, signer, vault } = contents;
  const { identity } = metadata;
  if (!identity || !signer || (!vault && identity.standing !== "wiped")) {
    const { state, reason } = deviceBlock(contents) ?? {};
    throw notAllowed(state === "unenrolled" && reason ? reason : reasonFor("keys_locked"));
  }
  const { hub, formerAddresses, certificate } = identity;
  return { identity, caller: { hub, formerAddresses, signer, certificate } };
}

/** Everything that the state depends on, for a device that is enrolled, is not revoked and has its keys. */
export class Snapshot {
  readonly identity: Identity;
  readonly caller: Caller;
  readonly vault: Vault;
  readonly now: number;
  readonly operator: Operator | undefined;

  constructor(
    core: Core,
    readonly contents: Contents,
  ) {
    const reason = deviceBlock(contents)?.reason;
    if (reason || !contents.vault) throw notAllowed(reason ?? reasonFor("keys_locked"));
    ({ identity: this.identity, caller: this.caller } = deviceOf(contents));
    this.vault = contents.vault;
    this.now = core.hubClock.now(this.identity.time);
    this.operator = findOperator(contents, contents.metadata.shift.current);
  }

  get state(): State {
    return this.#derive().state;
  }

  /** Why the operator cannot work, if they cannot. */
  get reason(): Reason | undefined {
    return this.#derive().reason;
  }

  #derive(): { state: State; reason?: Reason } {
    const { operator, now } = this;
    if (!operator) {
      return { state: "signed_out", reason: this.contents.metadata.shift.notice ?? reasonFor("signed_out") };
    }
    if (operator.paused) return { state: "expired", reason: operator.paused };
    if (now >= operator.lease.expires_at) return { state: "expired", reason: reasonFor("lease_over") };
    const isRecentlyActive = this.isRecentlyActive(operator);
    if (mustSetPin(operator)) {
      return { state: "locked", reason: reasonFor(isRecentlyActive ? "choose_pin" : "sign_in_for_pin") };
    }
    if (pinOf(operator) && !isRecentlyActive) return { state: "locked", reason: reasonFor("enter_pin") };
    return { state: now < operator.lease.tokens.expires_at ? "active" : "grace" };
  }

  /** Whether their last activity is within the idle limit. Setting the clock back also makes this false. */
  isRecentlyActive(operator: Operator): boolean {
    const { unlocked } = this.contents.metadata.shift;
    if (unlocked?.id !== idOf(operator)) return false;
    // Both clocks are checked, since a sync turns the hub's time back if the wall clock had run ahead.
    const byHubTime = this.now - unlocked.at;
    const wall = Date.now() - unlocked.wall;
    return (
      Math.max(byHubTime, wall) < operator.lease.policy.idle_lock_seconds * SECOND && wall > -10 * SECOND
    );
  }

  recordActivity(operator: Operator): void {
    this.contents.metadata.shift.unlocked = { id: idOf(operator), at: this.now, wall: Date.now() };
    this.recordTime();
  }

  /** Records the time reached, so that no later change of clock can turn it back. */
  recordTime(): void {
    this.identity.time.floor = this.now;
  }

  /** The operator, in any state. */
  signedInOperator(): Operator {
    if (!this.operator) throw this.refusal();
    return this.operator;
  }

  /** The operator, if they may capture and read, and are the one with the id `expected`. */
  workingOperator(expected?: string): Operator {
    if (this.reason) throw this.refusal();
    const operator = this.signedInOperator();
    if (expected !== undefined && expected !== idOf(operator)) throw notAllowed(reasonFor("taken_over"));
    return operator;
  }

  refusal(): AgentError {
    return notAllowed(this.reason ?? reasonFor("signed_out"));
  }
}

/** Takes a snapshot, and stores the time reached, so that a lease that has ended stays ended. */
export async function readSnapshot(core: Core, contents?: Contents): Promise<Snapshot> {
  const snapshot = new Snapshot(core, contents ?? (await core.store.read()));
  const { now, identity, operator } = snapshot;
  const end = operator?.lease.expires_at ?? Infinity;
  if (now - identity.time.floor > MINUTE || (identity.time.floor < end && end <= now)) {
    const noted = core.store.update((latest) => {
      new Snapshot(core, latest).recordTime();
    });
    // A failure is ignored, because reading the state must work when nothing can be written.
    await noted.catch(() => undefined);
  }
  return snapshot;
}
