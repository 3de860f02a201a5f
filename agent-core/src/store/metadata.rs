//! Stores the agent's metadata: small values, such as its identity, of which it has one each.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::capture::Position;
use fieldpass_protocol::encoding::{Digest, as_base64url};
use fieldpass_protocol::enroll::DeviceCertificate;
use fieldpass_protocol::ids::{ChainId, DeviceId, SessionId, UserId};
use fieldpass_protocol::json;
use fieldpass_protocol::keys::PublicKey;
use fieldpass_protocol::random;
use fieldpass_protocol::sync::{DeviceStanding, Reason};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::{Epoch, Root};
use rusqlite::{Connection, OptionalExtension};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::corrections::CorrectionRows;
use crate::error::{Error, Result};
use crate::hub_time::{TimeAnchor, Uptime};
use crate::status::Loss;

/// A value that has one row of the table `facts`, under `NAME`.
pub trait Item: Serialize + DeserializeOwned {
    const NAME: &'static str;
}

macro_rules! items {
    ($($type:ty = $name:literal),+) => {
        $(impl Item for $type {
            const NAME: &'static str = $name;
        })+

        /// Whether a row that salvage found is intact.
        pub fn is_intact(name: &str, value: &[u8]) -> bool {
            match name {
                $($name => decode::<$type>(value).is_some(),)+
                _ => false,
            }
        }
    };
}

items!(
    Identity = "identity",
    PendingEnrollment = "enrolling",
    ChainState = "head",
    Shift = "shift",
    PendingLogins = "logins",
    SignOuts = "sign_outs",
    LastSync = "last_sync",
    Losses = "losses",
    CorrectionRows = "corrections"
);

#[derive(Clone, Serialize, Deserialize)]
pub struct DeviceKeys {
    pub alias: String,
    pub public: PublicKey,
    /// The queue key and the vault key, wrapped by the host. Emptied by a wipe.
    #[serde(with = "as_base64url")]
    pub wrapped: Vec<u8>,
    /// The keys were given up, and count as gone whatever the key store says.
    pub is_abandoned: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub hub: HubAddress,
    /// Where the hub was before it moved, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_addresses: Vec<HubAddress>,
    pub root: Root,
    /// The latest epoch of a hub key that this device has seen.
    pub epoch: Epoch,
    pub keys: DeviceKeys,
    pub certified: DeviceCertificate,
    /// `certified`, as the hub signed it.
    pub certificate: String,
    /// The digest of the link's secret.
    pub link: Digest,
    /// `Wiped` here means erased, with the hub still to be told.
    pub standing: DeviceStanding,
}

impl Identity {
    pub fn device(&self) -> DeviceId {
        self.certified.device
    }

    /// Every address that the device has for its hub, the current one first.
    pub fn addresses(&self) -> impl Iterator<Item = &HubAddress> {
        std::iter::once(&self.hub).chain(&self.former_addresses)
    }

    pub fn is_revoked(&self) -> bool {
        self.standing != DeviceStanding::Active
    }
}

/// Keys made for an enrolment whose answer has not come. Only the same keys can repeat the request.
#[derive(Clone, Serialize, Deserialize)]
pub struct PendingEnrollment {
    pub link: Digest,
    pub keys: DeviceKeys,
}

/// Where the next capture goes in the chain, and the hub's time. Each capture updates it.
#[derive(Clone, Serialize, Deserialize)]
pub struct ChainState {
    pub next: Position,
    /// The highest `seq` with a receipt, so that salvage can say which captures it could not find.
    pub receipted: u64,
    pub time: TimeAnchor,
}

impl ChainState {
    pub fn new(device: DeviceId, seq: u64, time: TimeAnchor) -> Self {
        Self { next: Position::first(device, ChainId::from_bytes(random::bytes()), seq), receipted: 0, time }
    }

    /// Makes later captures independent of earlier ones, so that a fault in the old chain does not get them
    /// held.
    pub fn start_new_chain(&mut self, seq: u64) {
        self.next =
            Position::first(self.next.device, ChainId::from_bytes(random::bytes()), seq.max(self.next.seq));
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Shift {
    /// Whom the agent acts for, unless told otherwise.
    pub current: Option<UserId>,
    /// The one operator who needs no PIN just now, and when they last did anything.
    pub unlocked: Option<(UserId, Uptime)>,
    /// Why the last operator was removed, or the device wiped.
    pub notice: Option<Reason>,
}

/// Sign-ins that are under way in the browser, sealed under the vault key.
#[derive(Serialize, Deserialize)]
pub struct PendingLogins(#[serde(with = "as_base64url")] pub Vec<u8>);

/// Sign-ins that ended here, of which the hub has yet to hear.
#[derive(Default, Serialize, Deserialize)]
pub struct SignOuts(pub Vec<SessionId>);

#[derive(Serialize, Deserialize)]
pub struct LastSync(pub Timestamp);

#[derive(Default, Serialize, Deserialize)]
pub struct Losses(pub Vec<Loss>);

const CHECKSUM_BYTES: usize = 8;

pub fn encode(item: &impl Item) -> Vec<u8> {
    let json = json::to_string(item);
    [&Digest::of(json.as_bytes()).prefix::<CHECKSUM_BYTES>(), json.as_bytes()].concat()
}

pub fn decode<T: Item>(stored: &[u8]) -> Option<T> {
    let (checksum, json) = stored.split_first_chunk::<CHECKSUM_BYTES>()?;
    (Digest::of(json).prefix() == *checksum).then(|| serde_json::from_slice(json).ok())?
}

pub fn get<T: Item>(conn: &Connection) -> Result<Option<T>> {
    let stored: Option<Vec<u8>> = conn
        .prepare_cached("SELECT value FROM facts WHERE name = ?")?
        .query_row([T::NAME], |row| row.get(0))
        .optional()?;
    stored
        .map(|stored| {
            decode(&stored).ok_or_else(|| Error::Damaged(format!("its {} fails its checksum", T::NAME)))
        })
        .transpose()
}

/// As [`get`], for an item that every enrolled device has.
pub fn require<T: Item>(conn: &Connection) -> Result<T> {
    get(conn)?.ok_or_else(|| Error::Damaged(format!("its {} is missing", T::NAME)))
}

pub fn set<T: Item>(tx: &Connection, item: &T) -> Result<()> {
    let upsert =
        "INSERT INTO facts (name, value) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
    tx.prepare_cached(upsert)?.execute((T::NAME, encode(item)))?;
    Ok(())
}

pub fn update<T: Item + Default>(tx: &Connection, change: impl FnOnce(&mut T)) -> Result<()> {
    let mut item = get(tx)?.unwrap_or_default();
    change(&mut item);
    set(tx, &item)
}

pub fn remove<T: Item>(tx: &Connection) -> Result<()> {
    tx.prepare_cached("DELETE FROM facts WHERE name = ?")?.execute([T::NAME])?;
    Ok(())
}

pub fn remove_all(tx: &Connection) -> Result<()> {
    Ok(tx.execute_batch("DELETE FROM facts")?)
}

/// Adds to the losses that the status shows. It keeps the latest twenty.
pub fn report_loss(tx: &Connection, at: Timestamp, message: String) -> Result<()> {
    update(tx, |Losses(losses)| {
        losses.push(Loss { at, message });
        losses.drain(..losses.len().saturating_sub(20));
    })
}
