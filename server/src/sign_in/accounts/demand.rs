//! What a person has still to do before a membership lets them in. Sign-in and their own pages both ask here.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::credentials::Credentials;
use crate::access::assurance::Level;
use crate::access::grants::Grant;
use crate::platform::origin::Origin;
use crate::sign_in::factors::FactorKind;

/// A change to their own account that the person has set out to make.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AccountChange {
    Any,
    AddFactor,
    AddPhone,
    Password,
}

pub struct Requirements<'a> {
    pub origin: &'a Origin,
    /// In the app that they are signing in to. On their own pages, where they can approve and take emergency roles, in all.
    pub grants: &'a [Grant],
    /// The app needs a second factor whatever the organisation says.
    pub is_strict: bool,
    pub level: Option<Level>,
    pub change: Option<AccountChange>,
    /// The provider has been told to ask again already.
    pub was_asked_again: bool,
    /// Mention what is not yet due.
    pub reminds: bool,
    /// The recovery code that they gave.
    pub recovery: Option<Digest>,
}

impl<'a> Requirements<'a> {
    /// For a person's own page.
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

#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    RecoveryCode,
    Proof {
        is_for_changes: bool,
    },
    /// With a deadline, it may be put off.
    Factor(Option<Timestamp>),
    Phone(Option<Timestamp>),
    NewPassword,
    SignInAgain,
    /// The level that was asked for cannot be had.
    Impossible,
}

impl Credentials {
    pub fn demand(&self, need: &Requirements<'_>, now: Timestamp) -> Option<Demand> {
        let security = &self.security;
        let assurance = self.assurance(None);
        let is_offered = security.has_factors();
        let is_trusted = security.trusts(need.origin);
        if let Some(code) = self.awaited_code().filter(|_| is_offered) {
            return Some(if need.recovery == Some(code) {
                Demand::Factor(None)
            } else {
                Demand::RecoveryCode
            });
        }
        let after_fresh_proof = |demand| match (self.may_change(now), self.has_a_factor()) {
            (true, _) => demand,
            (false, true) => Some(Demand::Proof { is_for_changes: true }),
            (false, false) => Some(Demand::SignInAgain),
        };
        if need.change.is_some() && !self.may_change(now) {
            return after_fresh_proof(None);
        }

        let due = security.factor_due(
            &self.user,
            &self.proven.provider,
            need.grants.iter().map(Grant::app_and_role),
            !is_trusted,
        );
        let falls_short = !assurance.reaches(need.level.unwrap_or(Level::Mfa), now);
        let must =
            need.level.is_some() || (is_offered && (need.is_strict || due.is_some_and(|due| due <= now)));
        if falls_short && is_offered && self.has_a_factor() && (must || due.is_some() || !is_trusted) {
            return Some(Demand::Proof { is_for_changes: false });
        } else if falls_short && must {
            // Someone whose provider asks for a second factor need not have one here too.
            return match (is_offered, need.was_asked_again) {
                (_, false) if !is_offered || assurance.has_mfa() => Some(Demand::SignInAgain),
                (true, _) => after_fresh_proof(Some(Demand::Factor(None))),
                (false, _) => Some(Demand::Impossible),
            };
        }

        let phone_due = security.phone_due(&self.user).filter(|_| !self.has(FactorKind::Phone));
        let has_expired = |set_at| security.passwords.has_expired(set_at, now);
        if self.password.as_ref().is_some_and(|password| {
            need.change == Some(AccountChange::Password) || has_expired(password.set_at)
        }) {
            after_fresh_proof(Some(Demand::NewPassword))
        } else if need.change == Some(AccountChange::AddFactor) && is_offered {
            Some(Demand::Factor(None))
        } else if (need.change == Some(AccountChange::AddPhone) && security.has_phones())
            || phone_due.is_some_and(|due| due <= now)
        {
            after_fresh_proof(Some(Demand::Phone(None)))
        } else if need.reminds && self.may_change(now) {
            due.filter(|_| falls_short)
                .map(|due| Demand::Factor(Some(due)))
                .or(phone_due.map(|due| Demand::Phone(Some(due))))
        } else {
            None
        }
    }
}
