//! Controls who is using a shared device: PINs, locking, changing shift and signing out. All of it works
//! offline.

use fieldpass_protocol::lease::PinRule;
use fieldpass_protocol::sync::Reason;
use rusqlite::Connection;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::operator::Operator;
use crate::pin::{self, Pin};
use crate::state::{Snapshot, State, not_allowed};
use crate::store::metadata::{self, PendingLogins, Shift};
use crate::store::{locks, operators};

/// A try at a PIN that has been counted, and is still to be checked.
struct PinAttempt {
    snapshot: Snapshot,
    operator: Operator,
    known: Pin,
    /// Tries since the last right one, this one included.
    tries: u8,
}

impl Agent {
    /// Sets or changes the operator's PIN. They must be unlocked, or have just signed in, which is also
    /// the way back from a forgotten PIN.
    pub fn set_pin(&self, pin: &str) -> Result<()> {
        let snapshot = self.read_snapshot()?;
        let policy = &self.pin_setter(&snapshot)?.lease().policy;
        let pin = Pin::new(&snapshot.vault, policy, pin)?;
        self.store().write(|tx| {
            let now = self.snapshot(tx)?;
            let operator = self.pin_setter(&now)?;
            if operator.id() != snapshot.signed_in_operator(self)?.id() {
                return Err(not_allowed(now.state(), "Another operator has taken over the device."));
            }
            operators::save(tx, &now.vault, &Operator { pin: Some(pin.clone()), ..operator.clone() })?;
            now.record_activity(tx, operator)
        })?;
        self.announce_change();
        Ok(())
    }

    fn pin_setter<'a>(&self, snapshot: &'a Snapshot) -> Result<&'a Operator> {
        let operator = snapshot.signed_in_operator(self)?;
        match operator.lease().policy.pin {
            PinRule::Off => Err(not_allowed(snapshot.state(), "This app does not use PINs.")),
            _ if snapshot.is_recently_active(operator) => Ok(operator),
            _ => snapshot.working_operator(self),
        }
    }

    /// Checks the operator's PIN, and locks whoever was unlocked before. Too many wrong ones in a row
    /// remove the operator's sign-in and keep their queued work. Does nothing for one who has no PIN.
    pub fn unlock(&self, pin: &str) -> Result<()> {
        if pin.is_empty() || pin.chars().count() > pin::MAX_LENGTH {
            return Err(Error::Input(format!("A PIN has 1 to {} characters.", pin::MAX_LENGTH)));
        }
        // One try runs at a time across processes, so that right PINs given together are not counted as
        // wrong.
        let lock_file = self.store().folder.lock_file("pin")?;
        locks::exclusive(&lock_file)?;
        // The try is counted before it is checked, so killing the app does not make it free.
        let counted = self.store().write(|tx| {
            let snapshot = self.snapshot(tx)?;
            let mut operator = snapshot.signed_in_operator(self)?.clone();
            let Some(known) = operator.pin().cloned() else { return Ok(None) };
            let tries = known.tries.saturating_add(1);
            operator.pin = Some(known.clone().with_tries(tries));
            operators::save(tx, &snapshot.vault, &operator)?;
            Ok(Some(PinAttempt { snapshot, operator, known, tries }))
        })?;
        let Some(PinAttempt { snapshot, operator, known, tries }) = counted else { return Ok(()) };
        let allowed = operator.lease().policy.pin_tries;
        let is_right = tries <= allowed && known.matches(&snapshot.vault, pin)?;
        let tries_left = allowed.saturating_sub(tries);

        self.store().write(|tx| {
            let stored = operators::get(tx, &snapshot.vault, operator.id())?;
            match stored.filter(|stored| stored.pin.as_ref().is_some_and(|pin| pin.is_same(&known))) {
                Some(stored) if is_right => {
                    operators::save(
                        tx,
                        &snapshot.vault,
                        &Operator { pin: Some(known.clone().with_tries(0)), ..stored },
                    )?;
                    snapshot.record_activity(tx, &operator)
                }
                Some(stored) if tries_left == 0 => {
                    let notice = Reason::new(
                        "wrong_pin",
                        "Too many wrong PINs. Sign in again; your queued work is safe.",
                    );
                    operators::remove(tx, &stored, Some(notice))
                }
                // Lock, since whoever gave the wrong PIN may not be the operator.
                _ => lock(tx),
            }
        })?;
        if !is_right && tries_left == 0 {
            self.after_sign_out();
        }
        self.announce_change();
        if is_right { Ok(()) } else { Err(Error::WrongPin { tries_left }) }
    }

    /// An operator with a PIN must give it again.
    pub fn lock(&self) -> Result<()> {
        self.store().write(lock)?;
        self.announce_change();
        Ok(())
    }

    /// Makes another signed-in operator the current one. `pin` is needed if they have one.
    pub fn switch_operator(&self, email: &str, pin: Option<&str>) -> Result<()> {
        let next = self.as_operator(email);
        if let Some(pin) = pin {
            next.unlock(pin)?;
        }
        self.store().write(|tx| {
            let snapshot = next.snapshot(tx)?;
            let operator = snapshot.signed_in_operator(&next)?;
            if (operator.pin().is_some() || operator.must_set_pin()) && !snapshot.is_recently_active(operator)
            {
                return Err(not_allowed(State::Locked, snapshot.explanation(None).unwrap_or_default()));
            }
            metadata::set(tx, &Shift { current: Some(operator.id()), unlocked: None, notice: None })?;
            snapshot.record_activity(tx, operator)
        })?;
        self.announce_change();
        Ok(())
    }

    /// Erases the operator's tokens and documents at once, and tells the hub at the next sync. Their
    /// queued work still uploads. It needs no PIN, and does nothing if nobody is signed in.
    pub fn logout(&self) -> Result<()> {
        self.store().write(|tx| {
            let snapshot = self.snapshot(tx)?;
            metadata::remove::<PendingLogins>(tx)?;
            match (&snapshot.operator, &self.acting_for) {
                (Some(operator), _) => operators::remove(tx, operator, None),
                (None, Some(_)) => Err(snapshot.refusal(self)),
                (None, None) => Ok(()),
            }
        })?;
        self.after_sign_out();
        self.announce_change();
        Ok(())
    }

    fn after_sign_out(&self) {
        self.purge_erased_data();
        self.shared.signals.notify_new_work();
    }

    /// A snapshot for an operator who may work. It records their activity, which puts off the idle lock.
    pub(crate) fn snapshot_for_work(&self) -> Result<Snapshot> {
        let snapshot = self.read_snapshot()?;
        if snapshot.should_record_activity(snapshot.working_operator(self)?) {
            // Reading must work on a full disk too. At worst the idle lock comes early.
            let _ = self.store().write(|tx| {
                let now = self.snapshot(tx)?;
                now.record_activity(tx, now.working_operator(self)?)
            });
        }
        Ok(snapshot)
    }
}

fn lock(tx: &Connection) -> Result<()> {
    metadata::update(tx, |shift: &mut Shift| shift.unlocked = None)
}
