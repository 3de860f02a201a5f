//! Derives the agent's state from the store and the clock.
//!
//! The state itself is never stored. So no crash can leave it half changed, and no timer has to update it.

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::words;
use rusqlite::Connection;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::host::Reading;
use crate::hub_time::{HubTime, Uptime};
use crate::operator::Operator;
use crate::store::metadata::{self, ChainState, Identity, Shift};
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
pub struct Snapshot {
    pub identity: Identity,
    pub vault: Arc<Vault>,
    pub chain_state: ChainState,
    pub shift: Shift,
    /// The operator whom this handle acts for, if they are signed in.
    pub operator: Option<Operator>,
    pub clock: Reading,
    pub now: HubTime,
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
    /// Fails unless the device is enrolled, is not revoked and has its keys.
    pub(crate) fn snapshot(&self, conn: &Connection) -> Result<Snapshot> {
        let identity = identity(conn)?;
        if identity.is_revoked() || self.store().folder.wipe_order(identity.device()).exists() {
            return Err(revoked());
        }
        let vault = self.vault(&identity.keys)?;
        let chain_state: ChainState = metadata::require(conn)?;
        let shift: Shift = metadata::get(conn)?.unwrap_or_default();
        let operator = match (&self.acting_for, shift.current) {
            (Some(email), _) => operators::all(conn, &vault)?
                .into_iter()
                .rfind(|operator| operator.email().eq_ignore_ascii_case(email)),
            (None, Some(id)) => operators::get(conn, &vault, id)?,
            (None, None) => None,
        };
        let clock = self.host().clock.read();
        Ok(Snapshot {
            now: chain_state.time.now(&clock),
            identity,
            vault,
            chain_state,
            shift,
            operator,
            clock,
        })
    }

    /// As [`snapshot`](Self::snapshot), in a transaction of its own. It also stores the time reached, if a
    /// change of clock could otherwise undo it.
    pub(crate) fn read_snapshot(&self) -> Result<Snapshot> {
        let snapshot = self.store().read(|conn| self.snapshot(conn))?;
        if snapshot.chain_state.time.needs_advancing(&snapshot.clock) {
            // A failure is ignored, because reading the state must work on a full disk too.
            let _ = self.store().write(|tx| {
                let chain_state: Option<ChainState> = metadata::get(tx)?;
                chain_state.map_or(Ok(()), |chain_state| {
                    metadata::set(
                        tx,
                        &ChainState {
                            time: chain_state.time.advanced(&self.host().clock.read()),
                            ..chain_state
                        },
                    )
                })
            });
        }
        Ok(snapshot)
    }
}

impl Snapshot {
    pub fn state(&self) -> State {
        match &self.operator {
            None => State::SignedOut,
            Some(operator) if operator.paused.is_some() || self.now.at >= operator.lease().expires_at => {
                State::Expired
            }
            Some(operator) if operator.must_set_pin() => State::Locked,
            Some(operator) if operator.pin().is_some() && !self.is_recently_active(operator) => State::Locked,
            Some(operator) if self.now.at < operator.lease().tokens.expires_at => State::Active,
            Some(_) => State::Grace,
        }
    }

    /// The time since this operator's last activity. `None` after a restart, a lock or a change of operator.
    pub fn idle_time(&self, operator: &Operator) -> Option<Duration> {
        self.shift.unlocked.as_ref().filter(|(id, _)| *id == operator.id())?.1.age(&self.clock)
    }

    pub fn is_recently_active(&self, operator: &Operator) -> bool {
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
            (_, Some(operator)) if operator.must_set_pin() && self.is_recently_active(operator) => {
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
    pub fn signed_in_operator(&self, agent: &Agent) -> Result<&Operator> {
        self.operator.as_ref().ok_or_else(|| self.refusal(agent))
    }

    /// The operator, if they may capture and read.
    pub fn working_operator(&self, agent: &Agent) -> Result<&Operator> {
        self.operator
            .as_ref()
            .filter(|_| matches!(self.state(), State::Active | State::Grace))
            .ok_or_else(|| self.refusal(agent))
    }

    /// Whether to record this use of the device, either to keep this operator unlocked or to lock the one
    /// before. It is true at most once a second.
    pub fn should_record_activity(&self, operator: &Operator) -> bool {
        match self.idle_time(operator) {
            Some(idle) => operator.pin().is_some() && idle.as_secs() > 0,
            None => self.shift.unlocked.is_some(),
        }
    }

    pub fn record_activity(&self, tx: &Connection, operator: &Operator) -> Result<()> {
        metadata::update(tx, |shift: &mut Shift| {
            shift.unlocked = Some((operator.id(), Uptime::of(&self.clock)))
        })
    }
}
