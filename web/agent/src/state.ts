// The agent's state. It is never stored: it is derived from what is, so no crash can leave it half changed
// and no clock tick has to be noticed.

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

export const because = (code: keyof typeof MESSAGES): Reason => ({ code, message: MESSAGES[code] });

/** Why a device cannot be used by any operator, if it cannot. */
export function stoppage({ ledger, signer, vault }: Contents): [State, Reason] | undefined {
  if (!ledger.identity) return ["unenrolled", because("unenrolled")];
  const isErased = ledger.identity.standing === "wiped";
  if (signer === undefined || (vault === undefined && !isErased)) return ["unenrolled", because("keys_gone")];
  if (ledger.identity.standing !== "active") return ["revoked", because("device_revoked")];
  return signer && vault ? undefined : ["locked", because("keys_locked")];
}

/** An enrolled device in any standing, which can sign. */
export function deviceOf(contents: Contents): { identity: Identity; caller: Caller } {
  const { ledger, signer, vault } = contents;
  const { identity } = ledger;
  if (!identity || !signer || (!vault && identity.standing !== "wiped")) {
    const [state, reason] = stoppage(contents) ?? [];
    throw notAllowed(state === "unenrolled" && reason ? reason : because("keys_locked"));
  }
  return { identity, caller: { hub: identity.hub, signer, certificate: identity.certificate } };
}

/** Everything that the state depends on, for a device that is enrolled, in good standing and has its keys. */
export class Situation {
  readonly identity: Identity;
  readonly caller: Caller;
  readonly vault: Vault;
  readonly now: number;
  readonly operator: Operator | undefined;

  constructor(
    core: Core,
    readonly contents: Contents,
  ) {
    const [, reason] = stoppage(contents) ?? [];
    if (reason || !contents.vault) throw notAllowed(reason ?? because("keys_locked"));
    ({ identity: this.identity, caller: this.caller } = deviceOf(contents));
    this.vault = contents.vault;
    this.now = core.reckoning.now(this.identity.time);
    this.operator = findOperator(contents, contents.ledger.shift.current);
  }

  get state(): State {
    return this.#appraise()[0];
  }

  /** Why the operator cannot work, if they cannot. */
  get reason(): Reason | undefined {
    return this.#appraise()[1];
  }

  #appraise(): [State, Reason?] {
    const { operator, now } = this;
    if (!operator) return ["signed_out", this.contents.ledger.shift.notice ?? because("signed_out")];
    if (operator.paused) return ["expired", operator.paused];
    if (now >= operator.lease.expires_at) return ["expired", because("lease_over")];
    const isPresent = this.isPresent(operator);
    if (mustSetPin(operator)) return ["locked", because(isPresent ? "choose_pin" : "sign_in_for_pin")];
    if (pinOf(operator) && !isPresent) return ["locked", because("enter_pin")];
    return [now < operator.lease.tokens.expires_at ? "active" : "grace"];
  }

  /** Whether they have lately shown that they have the device. Setting the clock back ends that too. */
  isPresent(operator: Operator): boolean {
    const { unlocked } = this.contents.ledger.shift;
    if (unlocked?.id !== idOf(operator)) return false;
    // By both clocks, since a sync turns the hub's time back if the wall clock had run ahead.
    const [reckoned, wall] = [this.now - unlocked.at, Date.now() - unlocked.wall];
    return Math.max(reckoned, wall) < operator.lease.policy.idle_lock_seconds * SECOND && wall > -10 * SECOND;
  }

  markPresent(operator: Operator): void {
    this.contents.ledger.shift.unlocked = { id: idOf(operator), at: this.now, wall: Date.now() };
    this.markTime();
  }

  /** Makes the present a floor that no later clock can undo. */
  markTime(): void {
    this.identity.time.floor = this.now;
  }

  /** The operator, in any state. */
  signedIn(): Operator {
    if (!this.operator) throw this.refusal();
    return this.operator;
  }

  /** The operator, if they may capture and read, and are the one with the id `expected`. */
  working(expected?: string): Operator {
    if (this.reason) throw this.refusal();
    const operator = this.signedIn();
    if (expected !== undefined && expected !== idOf(operator)) throw notAllowed(because("taken_over"));
    return operator;
  }

  refusal(): AgentError {
    return notAllowed(this.reason ?? because("signed_out"));
  }
}

/** Reads the situation, and notes how far time has run, so that a lease that has ended stays ended. */
export async function observe(core: Core, contents?: Contents): Promise<Situation> {
  const situation = new Situation(core, contents ?? (await core.store.read()));
  const { now, identity, operator } = situation;
  const end = operator?.lease.expires_at ?? Infinity;
  if (now - identity.time.floor > MINUTE || (identity.time.floor < end && end <= now)) {
    const noted = core.store.update((latest) => {
      new Situation(core, latest).markTime();
    });
    // Looking must work when nothing can be written.
    await noted.catch(() => undefined);
  }
  return situation;
}
