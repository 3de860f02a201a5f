//! Shared devices: PINs, locking, changing shift and signing out. All of it works offline.

use fieldpass_protocol::lease::PinRule;
use fieldpass_protocol::sync::Reason;
use rusqlite::Connection;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::operator::Operator;
use crate::pin::{self, Pin};
use crate::state::{Situation, State, not_allowed};
use crate::store::metadata::{self, Logins, Shift};
use crate::store::{locks, operators};

impl Agent {
    /// Sets or changes the operator's PIN. They must be unlocked, or have just signed in, which is also
    /// the way back from a forgotten PIN.
    pub fn set_pin(&self, pin: &str) -> Result<()> {
        let situation = self.observe()?;
        let policy = &self.pin_setter(&situation)?.lease().policy;
        let pin = Pin::new(&situation.vault, policy, pin)?;
        self.store().write(|tx| {
            let now = self.situation(tx)?;
            let operator = self.pin_setter(&now)?;
            if operator.id() != situation.signed_in(self)?.id() {
                return Err(not_allowed(now.state(), "Another operator has taken over the device."));
            }
            operators::save(tx, &now.vault, &Operator { pin: Some(pin.clone()), ..operator.clone() })?;
            now.mark_present(tx, operator)
        })?;
        self.announce_change();
        Ok(())
    }

    fn pin_setter<'a>(&self, situation: &'a Situation) -> Result<&'a Operator> {
        let operator = situation.signed_in(self)?;
        match operator.lease().policy.pin {
            PinRule::Off => Err(not_allowed(situation.state(), "This app does not use PINs.")),
            _ if situation.is_present(operator) => Ok(operator),
            _ => situation.working(self),
        }
    }

    /// Checks the operator's PIN, and locks whoever was unlocked before. Too many wrong ones in a row
    /// remove the operator's sign-in and keep their queued work. Does nothing for one who has no PIN.
    pub fn unlock(&self, pin: &str) -> Result<()> {
        if pin.is_empty() || pin.chars().count() > pin::LONGEST {
            return Err(Error::Input(format!("A PIN has 1 to {} characters.", pin::LONGEST)));
        }
        // Tries take turns across processes, so right ones made together are not counted as wrong.
        let turn = self.store().folder.lock_file("pin")?;
        locks::exclusive(&turn)?;
        // The try is counted before it is checked, so killing the app does not make it free.
        let counted = self.store().write(|tx| {
            let situation = self.situation(tx)?;
            let mut operator = situation.signed_in(self)?.clone();
            let Some(known) = operator.pin().cloned() else { return Ok(None) };
            let tries = known.tries.saturating_add(1);
            operator.pin = Some(known.clone().with_tries(tries));
            operators::save(tx, &situation.vault, &operator)?;
            Ok(Some((situation, operator, known, tries)))
        })?;
        let Some((situation, operator, known, tries)) = counted else { return Ok(()) };
        let allowed = operator.lease().policy.pin_tries;
        let is_right = tries <= allowed && known.matches(&situation.vault, pin)?;
        let tries_left = allowed.saturating_sub(tries);

        self.store().write(|tx| {
            let stored = operators::get(tx, &situation.vault, operator.id())?;
            match stored.filter(|stored| stored.pin.as_ref().is_some_and(|pin| pin.is_same(&known))) {
                Some(stored) if is_right => {
                    operators::save(
                        tx,
                        &situation.vault,
                        &Operator { pin: Some(known.clone().with_tries(0)), ..stored },
                    )?;
                    situation.mark_present(tx, &operator)
                }
                Some(stored) if tries_left == 0 => {
                    let notice = Reason::new(
                        "wrong_pin",
                        "Too many wrong PINs. Sign in again; your queued work is safe.",
                    );
                    operators::remove(tx, &stored, Some(notice))
                }
                // Whoever got it wrong may not be the operator.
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
            let situation = next.situation(tx)?;
            let operator = situation.signed_in(&next)?;
            if (operator.pin().is_some() || operator.must_set_pin()) && !situation.is_present(operator) {
                return Err(not_allowed(State::Locked, situation.explanation(None).unwrap_or_default()));
            }
            metadata::set(tx, &Shift { current: Some(operator.id()), unlocked: None, notice: None })?;
            situation.mark_present(tx, operator)
        })?;
        self.announce_change();
        Ok(())
    }

    /// Erases the operator's tokens and documents at once, and tells the hub at the next sync. Their
    /// queued work still uploads. It needs no PIN, and does nothing if nobody is signed in.
    pub fn logout(&self) -> Result<()> {
        self.store().write(|tx| {
            let situation = self.situation(tx)?;
            metadata::remove::<Logins>(tx)?;
            match (&situation.operator, &self.acting_for) {
                (Some(operator), _) => operators::remove(tx, operator, None),
                (None, Some(_)) => Err(situation.refusal(self)),
                (None, None) => Ok(()),
            }
        })?;
        self.after_sign_out();
        self.announce_change();
        Ok(())
    }

    fn after_sign_out(&self) {
        self.clear_traces();
        self.shared.signals.stir();
    }

    /// The situation of an operator who may work, noting that they are doing so.
    pub(crate) fn at_work(&self) -> Result<Situation> {
        let situation = self.observe()?;
        if situation.activity_matters(situation.working(self)?) {
            // Reading must work on a full disk too. At worst the idle lock comes early.
            let _ = self.store().write(|tx| {
                let now = self.situation(tx)?;
                now.mark_present(tx, now.working(self)?)
            });
        }
        Ok(situation)
    }
}

fn lock(tx: &Connection) -> Result<()> {
    metadata::update(tx, |shift: &mut Shift| shift.unlocked = None)
}
