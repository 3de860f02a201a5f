//! Reports the agent's status. It needs no network and works in every state.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::ids::{AppId, DeviceId, Permission, PlantId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use serde::{Deserialize, Serialize};

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::operator::Operator;
use crate::state::{Snapshot, State};
use crate::store::metadata::{self, Identity, LastSync, Losses};
use crate::store::operators;
use crate::store::queue::{self, Stage};

words! {
    pub enum Keys {
        /// The device is not enrolled.
        Absent = "absent",
        Available = "available",
        Locked = "locked",
        Gone = "gone",
    }
}

/// Data that was lost through damage to the store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loss {
    pub at: Timestamp,
    pub message: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct SignedIn {
    /// A token's `sub`, and a policy's `principal.id`.
    pub id: UserId,
    pub email: String,
    pub name: String,
    pub roles: Vec<Role>,
    pub permissions: Vec<Permission>,
    pub has_pin: bool,
    pub must_set_pin: bool,
}

impl From<&Operator> for SignedIn {
    fn from(operator: &Operator) -> Self {
        let lease = operator.lease();
        Self {
            id: lease.operator.id,
            email: lease.operator.email.clone(),
            name: lease.operator.name.clone(),
            roles: lease.roles.clone(),
            permissions: lease.permissions.clone(),
            has_pin: operator.pin().is_some(),
            must_set_pin: operator.must_set_pin(),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    pub state: State,
    pub device_id: Option<DeviceId>,
    /// The address of the operator whom the agent acts for.
    pub operator: Option<String>,
    /// Captures that the hub does not yet have in full.
    pub pending: u64,
    /// Recent captures that wait for a reviewer.
    pub held: u64,
    /// Captures of an earlier enrolment that this hub cannot open. They are kept for one that can.
    pub stranded: u64,
    /// Why the operator cannot work just now, and what to do about it.
    pub message: Option<String>,
    pub last_sync: Option<Timestamp>,
    /// When the operator's lease ends, unless the device syncs first.
    pub offline_until: Option<Timestamp>,
    pub offline_seconds_left: Option<u64>,
    /// The device has restarted since it last heard the hub's time.
    pub time_uncertain: bool,
    pub hub: Option<HubAddress>,
    pub app: Option<AppId>,
    pub plant: Option<PlantId>,
    pub label: Option<String>,
    pub keys: Keys,
    /// Everyone who is signed in on the device.
    pub operators: Vec<SignedIn>,
    pub losses: Vec<Loss>,
}

/// Why no operator can use the device, so that it has no [`Snapshot`].
struct DeviceBlock {
    state: State,
    keys: Keys,
    message: String,
}

impl Agent {
    pub fn state(&self) -> Result<State> {
        Ok(self.try_snapshot()?.map_or_else(|blocked| blocked.state, |snapshot| snapshot.state()))
    }

    fn try_snapshot(&self) -> Result<Result<Snapshot, DeviceBlock>> {
        let gone = || DeviceBlock {
            state: State::Unenrolled,
            keys: Keys::Gone,
            message: Error::KeysGone.to_string(),
        };
        Ok(match self.read_snapshot() {
            Ok(snapshot) => Ok(snapshot),
            Err(Error::KeysGone) => Err(gone()),
            Err(error @ Error::KeysLocked) => {
                Err(DeviceBlock { state: State::Locked, keys: Keys::Locked, message: error.to_string() })
            }
            Err(Error::NotAllowed { state: State::Revoked, message }) => {
                let identity: Option<Identity> = self.store().read(metadata::get)?;
                Err(match identity.map(|identity| self.has_keys(&identity)) {
                    Some(Ok(false)) => gone(),
                    Some(Err(_)) => DeviceBlock { state: State::Revoked, keys: Keys::Locked, message },
                    _ => DeviceBlock { state: State::Revoked, keys: Keys::Available, message },
                })
            }
            Err(Error::NotAllowed { state, message }) => {
                Err(DeviceBlock { state, keys: Keys::Absent, message })
            }
            // A key store that fails is neither locked nor empty, but the operator is locked out all the same.
            Err(Error::Failed(message)) if self.store().read(|_| Ok(())).is_ok() => {
                Err(DeviceBlock { state: State::Locked, keys: Keys::Locked, message })
            }
            Err(error) => return Err(error),
        })
    }

    pub fn status(&self) -> Result<Status> {
        let outcome = self.try_snapshot()?;
        let state = outcome.as_ref().map_or_else(|blocked| blocked.state, Snapshot::state);
        let keys = outcome.as_ref().map_or_else(|blocked| blocked.keys, |_| Keys::Available);
        let message = match &outcome {
            Ok(snapshot) => snapshot.explanation(self.acting_for.as_deref()),
            Err(blocked) => Some(blocked.message.clone()),
        };
        let snapshot = outcome.as_ref().ok();
        let operator = snapshot.and_then(|snapshot| snapshot.operator.as_ref());
        let offline_until = operator.map(|operator| operator.lease().expires_at);
        self.store().read(|conn| {
            let identity = metadata::get::<Identity>(conn)?.filter(|_| state != State::Unenrolled);
            let certified = identity.as_ref().map(|identity| &identity.certified);
            let everyone = snapshot.map(|snapshot| operators::all(conn, &snapshot.vault)).transpose()?;
            Ok(Status {
                state,
                device_id: certified.map(|certified| certified.device),
                operator: operator.map(|operator| operator.email().into()),
                pending: queue::pending(conn)?,
                held: queue::count(conn, Stage::Held)?,
                stranded: queue::count(conn, Stage::Stranded)?,
                message: message.clone(),
                last_sync: metadata::get(conn)?.map(|LastSync(at)| at),
                offline_until,
                offline_seconds_left: offline_until
                    .zip(snapshot)
                    .map(|(end, snapshot)| end.since(snapshot.now.at).as_secs()),
                time_uncertain: snapshot.is_some_and(|snapshot| !snapshot.now.is_certain),
                hub: identity.as_ref().map(|identity| identity.hub.clone()),
                app: certified.map(|certified| certified.app.clone()),
                plant: certified.map(|certified| certified.plant.clone()),
                label: certified.map(|certified| certified.label.clone()),
                keys,
                operators: everyone.iter().flatten().map(SignedIn::from).collect(),
                losses: metadata::get::<Losses>(conn)?.unwrap_or_default().0,
            })
        })
    }
}
