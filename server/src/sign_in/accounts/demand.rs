//! What a person must still do before a membership lets them in. The sign-in pages and the portal both use
//! this.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::credentials::Credentials;
use crate::access::assurance::Level;
use crate::access::grants::Grant;
use crate::platform::origin::Origin;
use crate::sign_in::factors::FactorKind;

/// A change to their own account that the person has set out to make.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum AccountChange {
    Any,
    AddFactor,
    AddPhone,
    Password,
}

pub struct Requirements<'a> {
    pub origin: &'a Origin,
    /// Their grants in the app that they are signing in to. The portal passes their grants in every app,
    /// since they can approve requests and take emergency roles there.
    pub grants: &'a [Grant],
    /// The app needs a second factor whatever the organisation says.
    pub is_strict: bool,
    pub level: Option<Level>,
    pub change: Option<AccountChange>,
    /// The provider has already been told to authenticate them again.
    pub was_asked_again: bool,
    /// Remind them of deadlines that have not yet come.
    pub reminds: bool,
    /// The recovery code that they gave.
    pub recovery: Option<Digest>,
}

impl<'a> Requirements<'a> {
    fn level_or_mfa(&self) -> Level {
        self.level.unwrap_or(Level::Mfa)
    }

    /// Only what the organisation itself requires. The portal's pages use this.
    pub fn least(origin: &'a Origin, grants: &'a [Grant]) -> Self {
        Self {
            origin,
            grants,
            is_strict: false,
            level: None,
            change: None,
            was_asked_again: false,
            reminds: false,
            recovery: None,
        }
    }
}

/// The next thing that a person must do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Demand {
    /// Give the recovery code from IT.
    RecoveryCode,
    /// Show a second factor that they have.
    Proof {
        is_for_changes: bool,
    },
    /// Add a second factor. If there is a deadline, they may put it off until then.
    Factor(Option<Timestamp>),
    /// Verify a phone number. If there is a deadline, they may put it off until then.
    Phone(Option<Timestamp>),
    NewPassword,
    /// Authenticate at the provider again.
    SignInAgain,
    /// Nothing that they can do reaches the level that was asked for.
    Impossible,
}

impl Credentials {
    /// The next thing that the person must do, if any. The first step that demands something wins.
    pub fn demand(&self, need: &Requirements<'_>, now: Timestamp) -> Option<Demand> {
        self.recovery_demand(need)
            .or_else(|| need.change.and_then(|_| self.fresh_proof_demand(now)))
            .or_else(|| self.second_factor_demand(need, now))
            .or_else(|| self.password_demand(need, now))
            .or_else(|| self.chosen_factor_demand(need))
            .or_else(|| self.phone_demand(need, now))
            .or_else(|| self.reminder(need, now))
    }

    /// During a recovery, the person gives IT's code and then adds a new factor.
    fn recovery_demand(&self, need: &Requirements<'_>) -> Option<Demand> {
        let code = self.awaited_code().filter(|_| self.security.has_factors())?;
        Some(if need.recovery == Some(code) { Demand::Factor(None) } else { Demand::RecoveryCode })
    }

    /// Any change to the account needs a recent second factor, or a recent sign-in if they have no factor.
    fn fresh_proof_demand(&self, now: Timestamp) -> Option<Demand> {
        if self.may_change(now) {
            None
        } else if self.has_a_factor() {
            Some(Demand::Proof { is_for_changes: true })
        } else {
            Some(Demand::SignInAgain)
        }
    }

    /// For a demand that changes the account: asks for fresh proof first, if that is missing.
    fn after_fresh_proof(&self, demand: Demand, now: Timestamp) -> Demand {
        self.fresh_proof_demand(now).unwrap_or(demand)
    }

    fn second_factor_demand(&self, need: &Requirements<'_>, now: Timestamp) -> Option<Demand> {
        let assurance = self.assurance(None);
        if assurance.reaches(need.level_or_mfa(), now) {
            return None;
        }
        let factors_are_on = self.security.has_factors();
        let deadline = self.factor_deadline(need);
        let is_overdue = deadline.is_some_and(|deadline| deadline <= now);
        let is_required = need.level.is_some() || (factors_are_on && (need.is_strict || is_overdue));

        if factors_are_on && self.has_a_factor() {
            // They may skip it only on a trusted network, and only if no rule covers them.
            let may_skip = !is_required && deadline.is_none() && self.security.trusts(need.origin);
            return (!may_skip).then_some(Demand::Proof { is_for_changes: false });
        }
        if !is_required {
            return None;
        }
        // Someone whose provider asks for a second factor need not have one here too.
        let relies_on_provider = !factors_are_on || assurance.has_mfa();
        Some(if relies_on_provider && !need.was_asked_again {
            Demand::SignInAgain
        } else if factors_are_on {
            self.after_fresh_proof(Demand::Factor(None), now)
        } else {
            Demand::Impossible
        })
    }

    fn password_demand(&self, need: &Requirements<'_>, now: Timestamp) -> Option<Demand> {
        let password = self.password.as_ref()?;
        let is_chosen = need.change == Some(AccountChange::Password);
        let has_expired = self.security.passwords.has_expired(password.set_at, now);
        (is_chosen || has_expired).then(|| self.after_fresh_proof(Demand::NewPassword, now))
    }

    /// The person has chosen to add a factor. An earlier step has checked their fresh proof.
    fn chosen_factor_demand(&self, need: &Requirements<'_>) -> Option<Demand> {
        let is_chosen = need.change == Some(AccountChange::AddFactor);
        (is_chosen && self.security.has_factors()).then_some(Demand::Factor(None))
    }

    fn phone_demand(&self, need: &Requirements<'_>, now: Timestamp) -> Option<Demand> {
        let is_chosen = need.change == Some(AccountChange::AddPhone) && self.security.has_phones();
        let is_overdue = self.phone_deadline().is_some_and(|deadline| deadline <= now);
        (is_chosen || is_overdue).then(|| self.after_fresh_proof(Demand::Phone(None), now))
    }

    /// Mentions a coming deadline, but only to someone who could act on it without proving more.
    fn reminder(&self, need: &Requirements<'_>, now: Timestamp) -> Option<Demand> {
        if !need.reminds || !self.may_change(now) {
            return None;
        }
        if let Some(deadline) = self.factor_deadline(need)
            && !self.assurance(None).reaches(need.level_or_mfa(), now)
        {
            return Some(Demand::Factor(Some(deadline)));
        }
        self.phone_deadline().map(|deadline| Demand::Phone(Some(deadline)))
    }

    /// From when the organisation's rules require a second factor for this sign-in, if they ever do.
    fn factor_deadline(&self, need: &Requirements<'_>) -> Option<Timestamp> {
        let roles = need.grants.iter().map(Grant::app_and_role);
        let is_away = !self.security.trusts(need.origin);
        self.security.factor_due(&self.user, &self.proven.provider, roles, is_away)
    }

    /// `None` if they need no phone number, or have verified one.
    fn phone_deadline(&self) -> Option<Timestamp> {
        self.security.phone_due(&self.user).filter(|_| !self.has(FactorKind::Phone))
    }
}

#[cfg(test)]
mod tests;
