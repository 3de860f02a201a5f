//! The agent's state. It is never stored: one function derives it from what is, so no crash can leave
//! it half changed and no clock tick has to be noticed.

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::words;
use rusqlite::Connection;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::host::Reading;
use crate::hub_time::{Now, Uptime};
use crate::operator::Operator;
use crate::store::metadata::{self, Head, Identity, Shift};
use crate::store::operators;
use crate::vault::Vault;

words! {
    /// In every state but `Unenrolled` the queue still uploads.
    pub enum State {
        /// No device identity, or its keys are gone.
        Unenrolled = "unenrolled",
        /// Enrolled, with no operator.
        SignedOut = "signed_out",
        /// The operator must give their PIN, or the device's keys are locked for now.
        Locked = "locked",
        /// The access token is valid.
        Active = "active",
        /// The token has expired and the lease has not. Captures and reads go on.
        Grace = "grace",
        /// The lease is over, or the hub wants a new sign-in.
        Expired = "expired",
        /// The hub ordered a wipe. The queue uploads, and then all is erased.
        Revoked = "revoked",
    }
}

/// Everything that the state depends on, as of one transaction.
pub struct Situation {
    pub identity: Identity,
    pub vault: Arc<Vault>,
    pub head: Head,
    pub shift: Shift,
    /// The operator whom this handle acts for, if they are signed in.
    pub operator: Option<Operator>,
    pub clock: Reading,
    pub now: Now,
}

pub fn not_allowed(state: State, message: impl Into<String>) -> Error {
    Error::NotAllowed { state, message: message.into() }
}

pub fn revoked() -> Error {
    not_allowed(
        State::Revoked,
        "This device has been revoked. It hands in its work at the next sync, and then erases itself.",
    )
}

/// The device's identity, in any standing.
pub fn identity(conn: &Connection) -> Result<Identity> {
    match metadata::get(conn)? {
        Some(identity) => Ok(identity),
        None => {
            let notice = metadata::get::<Shift>(conn)?.and_then(|shift| shift.notice);
            let why = notice.map_or("This device is not enrolled.".into(), |notice| notice.message);
            Err(not_allowed(State::Unenrolled, format!("{why} Ask your Plant Head for an enrolment link.")))
        }
    }
}

impl Agent {
    /// Fails unless the device is enrolled, in good standing and has its keys.
    pub(crate) fn situation(&self, conn: &Connection) -> Result<Situation> {
        let identity = identity(conn)?;
        if identity.is_revoked() || self.store().folder.wipe_order(identity.device()).exists() {
            return Err(revoked());
        }
        let vault = self.vault(&identity.keys)?;
        let (head, shift): (Head, Shift) =
            (metadata::require(conn)?, metadata::get(conn)?.unwrap_or_default());
        let operator = match (&self.acting_for, shift.current) {
            (Some(email), _) => operators::all(conn, &vault)?
                .into_iter()
                .rfind(|operator| operator.email().eq_ignore_ascii_case(email)),
            (None, Some(id)) => operators::get(conn, &vault, id)?,
            (None, None) => None,
        };
        let clock = self.host().clock.read();
        Ok(Situation { now: head.time.now(&clock), identity, vault, head, shift, operator, clock })
    }

    /// As [`situation`](Self::situation), and notes how far time has run if that could otherwise be undone.
    pub(crate) fn observe(&self) -> Result<Situation> {
        let situation = self.store().read(|conn| self.situation(conn))?;
        if situation.head.time.is_behind(&situation.clock) {
            // Looking must work on a full disk too.
            let _ = self.store().write(|tx| {
                let head: Option<Head> = metadata::get(tx)?;
                head.map_or(Ok(()), |head| {
                    metadata::set(tx, &Head { time: head.time.advanced(&self.host().clock.read()), ..head })
                })
            });
        }
        Ok(situation)
    }
}

impl Situation {
    pub fn state(&self) -> State {
        match &self.operator {
            None => State::SignedOut,
            Some(operator) if operator.paused.is_some() || self.now.at >= operator.lease().expires_at => {
                State::Expired
            }
            Some(operator) if operator.must_set_pin() => State::Locked,
            Some(operator) if operator.pin().is_some() && !self.is_present(operator) => State::Locked,
            Some(operator) if self.now.at < operator.lease().tokens.expires_at => State::Active,
            Some(_) => State::Grace,
        }
    }

    /// How long ago this operator last showed that they have the device. A restart, a lock or another
    /// operator's turn ends that.
    pub fn idle_time(&self, operator: &Operator) -> Option<Duration> {
        self.shift.unlocked.as_ref().filter(|(id, _)| *id == operator.id())?.1.age(&self.clock)
    }

    pub fn is_present(&self, operator: &Operator) -> bool {
        self.idle_time(operator)
            .is_some_and(|idle| idle.as_secs() < operator.lease().policy.idle_lock_seconds.into())
    }

    /// What an operator should be told about a state in which they cannot work.
    pub fn explanation(&self, acting_for: Option<&str>) -> Option<String> {
        Some(match (self.state(), &self.operator) {
            (State::Active | State::Grace, _) => return None,
            (_, None) => match (acting_for, &self.shift.notice) {
                (Some(email), _) => format!("{email} is not signed in on this device."),
                (None, Some(notice)) => notice.message.clone(),
                (None, None) => "Nobody is signed in. Sign in first.".into(),
            },
            (State::Expired, Some(Operator { paused: Some(reason), .. })) => reason.message.clone(),
            (State::Expired, _) => {
                "This device has been offline for too long. Connect and sync to carry on.".into()
            }
            (_, Some(operator)) if operator.must_set_pin() && self.is_present(operator) => {
                "Choose a PIN to carry on.".into()
            }
            (_, Some(operator)) if operator.must_set_pin() => {
                "This app needs a PIN. Sign in again, and then choose one.".into()
            }
            (_, Some(_)) => "Enter your PIN to carry on.".into(),
        })
    }

    pub fn refusal(&self, agent: &Agent) -> Error {
        not_allowed(self.state(), self.explanation(agent.acting_for.as_deref()).unwrap_or_default())
    }

    /// The operator, in any state.
    pub fn signed_in(&self, agent: &Agent) -> Result<&Operator> {
        self.operator.as_ref().ok_or_else(|| self.refusal(agent))
    }

    /// The operator, if they may capture and read.
    pub fn working(&self, agent: &Agent) -> Result<&Operator> {
        self.operator
            .as_ref()
            .filter(|_| matches!(self.state(), State::Active | State::Grace))
            .ok_or_else(|| self.refusal(agent))
    }

    /// Whether using the device now should be written down: to keep this operator unlocked, or to lock
    /// the one before. At most once a second.
    pub fn activity_matters(&self, operator: &Operator) -> bool {
        match self.idle_time(operator) {
            Some(idle) => operator.pin().is_some() && idle.as_secs() > 0,
            None => self.shift.unlocked.is_some(),
        }
    }

    pub fn mark_present(&self, tx: &Connection, operator: &Operator) -> Result<()> {
        metadata::update(tx, |shift: &mut Shift| {
            shift.unlocked = Some((operator.id(), Uptime::of(&self.clock)))
        })
    }
}
