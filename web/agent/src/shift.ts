// Controls who is using a shared device: PINs, locking, changing shift and signing out. All of it works
// offline.

import type { Core } from "./core.js";
import { notAllowed, WrongPin } from "./errors.js";
import { findOperator, idOf, mustSetPin, pinOf, removeOperator, type Operator } from "./operator.js";
import { checkPin, loadPinCheck, newPin } from "./pin.js";
import { reasonFor, readSnapshot, Snapshot, deviceBlock } from "./state.js";
import { askForBackgroundSync } from "./sync/background.js";
import { SECOND } from "./time.js";
import { JOB_LOCK_TIMEOUT } from "./job-locks.js";

const LOCKED_OUT = {
  code: "too_many_pins",
  message: "Too many wrong PINs. Sign in again; your queued work is safe.",
};

function named(snapshot: Snapshot, email: string | undefined): Operator {
  if (email === undefined) return snapshot.signedInOperator();
  const found = snapshot.contents.secrets.operators.findLast(
    ({ lease }) => lease.operator.email.toLowerCase() === email.trim().toLowerCase(),
  );
  if (!found)
    throw notAllowed({ code: "not_signed_in", message: `${email} is not signed in on this device.` });
  return found;
}

function pinSetter(snapshot: Snapshot): Operator {
  const operator = snapshot.signedInOperator();
  if (operator.lease.policy.pin === "off") {
    throw notAllowed({ code: "pins_off", message: "This app does not use PINs." });
  }
  return snapshot.isRecentlyActive(operator) ? operator : snapshot.workingOperator();
}

export async function setPin(core: Core, text: string): Promise<void> {
  const began = await readSnapshot(core);
  const setter = pinSetter(began);
  const pin = await newPin(began.vault, setter.lease.policy, text);
  await core.store.update((contents) => {
    const snapshot = new Snapshot(core, contents);
    const operator = pinSetter(snapshot);
    if (idOf(operator) !== idOf(setter)) throw notAllowed(reasonFor("taken_over"));
    operator.pin = pin;
    snapshot.recordActivity(operator);
  });
  core.announceChange();
}

/** Checks the PIN of the current operator, or of the one with `email`, who then takes over. */
export async function unlock(core: Core, pin: string, email?: string): Promise<void> {
  checkPin(pin, 1);
  const matches = await loadPinCheck();
  // One try runs at a time, so that right PINs given together are not counted as wrong.
  await core.locks.run("pin", JOB_LOCK_TIMEOUT, async () => {
    // The try is counted before it is checked, so closing the tab does not make it free.
    const { vault, operator, known } = await core.store.update((contents) => {
      const snapshot = new Snapshot(core, contents);
      const operator = named(snapshot, email);
      const known = pinOf(operator);
      if (known) known.tries++;
      return { vault: snapshot.vault, operator, known };
    });
    if (!known) return;
    const allowed = operator.lease.policy.pin_tries;
    const isRight = known.tries <= allowed && (await matches(vault, known, pin));
    const triesLeft = Math.max(0, allowed - known.tries);

    await core.store.update((contents) => {
      const stored = findOperator(contents, idOf(operator));
      const isSame = stored?.pin?.hash === known.hash;
      // Lock first, since whoever gave a wrong PIN may not be the operator.
      contents.metadata.shift.unlocked = undefined;
      if (isSame && isRight) {
        stored.pin = { ...known, tries: 0 };
        contents.metadata.shift = { current: idOf(stored) };
        new Snapshot(core, contents).recordActivity(stored);
      } else if (isSame && triesLeft === 0) {
        removeOperator(contents, stored, LOCKED_OUT);
      }
    });
    core.notifyNewWork();
    if (!isRight) throw new WrongPin(triesLeft);
  });
}

export async function lock(core: Core): Promise<void> {
  await core.store.update(({ metadata }) => {
    metadata.shift.unlocked = undefined;
  });
  core.announceChange();
}

export async function switchOperator(core: Core, email: string, pin?: string): Promise<void> {
  if (pin !== undefined) await unlock(core, pin, email);
  await core.store.update((contents) => {
    const snapshot = new Snapshot(core, contents);
    const operator = named(snapshot, email);
    if (!snapshot.isRecentlyActive(operator)) {
      if (mustSetPin(operator)) throw notAllowed(reasonFor("sign_in_for_pin"));
      if (pinOf(operator)) throw notAllowed(reasonFor("enter_pin"));
    }
    contents.metadata.shift = { current: idOf(operator) };
    snapshot.recordActivity(operator);
  });
  core.announceChange();
}

export async function logout(core: Core, email?: string): Promise<void> {
  await core.store.update((contents) => {
    const snapshot = new Snapshot(core, contents);
    const operator = email === undefined ? snapshot.operator : named(snapshot, email);
    contents.secrets.logins = [];
    snapshot.recordTime();
    if (operator) removeOperator(contents, operator);
  });
  core.notifyNewWork();
  askForBackgroundSync(core.name);
}

export async function noteActivity(core: Core): Promise<void> {
  await core.store.update((contents) => {
    if (deviceBlock(contents)) return;
    const snapshot = new Snapshot(core, contents);
    const { operator, reason, now } = snapshot;
    const idle = Math.abs(now - (contents.metadata.shift.unlocked?.at ?? 0));
    if (operator && !reason && pinOf(operator) && idle >= SECOND) snapshot.recordActivity(operator);
  });
}
