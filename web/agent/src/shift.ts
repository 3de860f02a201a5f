// Shared devices: PINs, locking, changing shift and signing out. All of it works offline.

import type { Core } from "./core.js";
import { notAllowed, WrongPin } from "./errors.js";
import { findOperator, idOf, mustSetPin, pinOf, removeOperator, type Operator } from "./operator.js";
import { checkPin, loadPinCheck, newPin } from "./pin.js";
import { because, observe, Situation, stoppage } from "./state.js";
import { askForBackgroundSync } from "./sync/background.js";
import { SECOND } from "./time.js";
import { PATIENT } from "./job-locks.js";

const LOCKED_OUT = {
  code: "too_many_pins",
  message: "Too many wrong PINs. Sign in again; your queued work is safe.",
};

function named(situation: Situation, email: string | undefined): Operator {
  if (email === undefined) return situation.signedIn();
  const found = situation.contents.secrets.operators.findLast(
    ({ lease }) => lease.operator.email.toLowerCase() === email.trim().toLowerCase(),
  );
  if (!found)
    throw notAllowed({ code: "not_signed_in", message: `${email} is not signed in on this device.` });
  return found;
}

function pinSetter(situation: Situation): Operator {
  const operator = situation.signedIn();
  if (operator.lease.policy.pin === "off") {
    throw notAllowed({ code: "pins_off", message: "This app does not use PINs." });
  }
  return situation.isPresent(operator) ? operator : situation.working();
}

export async function setPin(core: Core, text: string): Promise<void> {
  const began = await observe(core);
  const setter = pinSetter(began);
  const pin = await newPin(began.vault, setter.lease.policy, text);
  await core.store.update((contents) => {
    const situation = new Situation(core, contents);
    const operator = pinSetter(situation);
    if (idOf(operator) !== idOf(setter)) throw notAllowed(because("taken_over"));
    operator.pin = pin;
    situation.markPresent(operator);
  });
  core.announce();
}

/** Checks the PIN of the current operator, or of the one with `email`, who then takes over. */
export async function unlock(core: Core, pin: string, email?: string): Promise<void> {
  checkPin(pin, 1);
  const matches = await loadPinCheck();
  // Tries take turns, so right ones made together are not counted as wrong.
  await core.turns.take("pin", PATIENT, async () => {
    // The try is counted before it is checked, so closing the tab does not make it free.
    const { vault, operator, known } = await core.store.update((contents) => {
      const situation = new Situation(core, contents);
      const operator = named(situation, email);
      const known = pinOf(operator);
      if (known) known.tries++;
      return { vault: situation.vault, operator, known };
    });
    if (!known) return;
    const allowed = operator.lease.policy.pin_tries;
    const isRight = known.tries <= allowed && (await matches(vault, known, pin));
    const triesLeft = Math.max(0, allowed - known.tries);

    await core.store.update((contents) => {
      const stored = findOperator(contents, idOf(operator));
      const isSame = stored?.pin?.hash === known.hash;
      // Whoever got it wrong may not be the operator.
      contents.ledger.shift.unlocked = undefined;
      if (isSame && isRight) {
        stored.pin = { ...known, tries: 0 };
        contents.ledger.shift = { current: idOf(stored) };
        new Situation(core, contents).markPresent(stored);
      } else if (isSame && triesLeft === 0) {
        removeOperator(contents, stored, LOCKED_OUT);
      }
    });
    core.stir();
    if (!isRight) throw new WrongPin(triesLeft);
  });
}

export async function lock(core: Core): Promise<void> {
  await core.store.update(({ ledger }) => {
    ledger.shift.unlocked = undefined;
  });
  core.announce();
}

export async function switchOperator(core: Core, email: string, pin?: string): Promise<void> {
  if (pin !== undefined) await unlock(core, pin, email);
  await core.store.update((contents) => {
    const situation = new Situation(core, contents);
    const operator = named(situation, email);
    if (!situation.isPresent(operator)) {
      if (mustSetPin(operator)) throw notAllowed(because("sign_in_for_pin"));
      if (pinOf(operator)) throw notAllowed(because("enter_pin"));
    }
    contents.ledger.shift = { current: idOf(operator) };
    situation.markPresent(operator);
  });
  core.announce();
}

export async function logout(core: Core, email?: string): Promise<void> {
  await core.store.update((contents) => {
    const situation = new Situation(core, contents);
    const operator = email === undefined ? situation.operator : named(situation, email);
    contents.secrets.logins = [];
    situation.markTime();
    if (operator) removeOperator(contents, operator);
  });
  core.stir();
  askForBackgroundSync(core.name);
}

export async function noteActivity(core: Core): Promise<void> {
  await core.store.update((contents) => {
    if (stoppage(contents)) return;
    const situation = new Situation(core, contents);
    const { operator, reason, now } = situation;
    const idle = Math.abs(now - (contents.ledger.shift.unlocked?.at ?? 0));
    if (operator && !reason && pinOf(operator) && idle >= SECOND) situation.markPresent(operator);
  });
}
