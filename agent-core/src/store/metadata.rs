//! The small values that the agent keeps one of.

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

use crate::error::{Error, Result};
use crate::hub_time::{Anchor, Uptime};
use crate::status::Loss;

pub trait Fact: Serialize + DeserializeOwned {
    const NAME: &'static str;
}

macro_rules! facts {
    ($($type:ty = $name:literal),+) => {
        $(impl Fact for $type {
            const NAME: &'static str = $name;
        })+

        /// Whether a row that salvage found is whole.
        pub fn is_sound(name: &str, value: &[u8]) -> bool {
            match name {
                $($name => decode::<$type>(value).is_some(),)+
                _ => false,
            }
        }
    };
}

facts!(
    Identity = "identity",
    Enrolling = "enrolling",
    Head = "head",
    Shift = "shift",
    Logins = "logins",
    SignOuts = "sign_outs",
    LastSync = "last_sync",
    Losses = "losses"
);

#[derive(Clone, Serialize, Deserialize)]
pub struct DeviceKeys {
    pub alias: String,
    pub public: PublicKey,
    /// The queue key and the vault key, wrapped by the host. Emptied by a wipe.
    #[serde(with = "as_base64url")]
    pub wrapped: Vec<u8>,
    /// They count as gone, whatever the key store says.
    pub is_abandoned: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub hub: HubAddress,
    pub root: Root,
    /// The latest that the hub has signed in.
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

    pub fn is_revoked(&self) -> bool {
        self.standing != DeviceStanding::Active
    }
}

/// Keys made for an enrolment whose answer has not come. Only they can repeat it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Enrolling {
    pub link: Digest,
    pub keys: DeviceKeys,
}

/// What each capture moves forward.
#[derive(Clone, Serialize, Deserialize)]
pub struct Head {
    pub next: Position,
    /// The highest `seq` with a receipt, so that salvage can say which captures it could not find.
    pub receipted: u64,
    pub time: Anchor,
}

impl Head {
    pub fn new(device: DeviceId, seq: u64, time: Anchor) -> Self {
        Self { next: Position::first(device, ChainId::from_bytes(random::bytes()), seq), receipted: 0, time }
    }

    /// Later captures no longer depend on earlier ones, so the hub delivers them again.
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

/// Sign-ins that the browser has, sealed under the vault key.
#[derive(Serialize, Deserialize)]
pub struct Logins(#[serde(with = "as_base64url")] pub Vec<u8>);

/// Sign-ins that ended here, of which the hub has yet to hear.
#[derive(Default, Serialize, Deserialize)]
pub struct SignOuts(pub Vec<SessionId>);

#[derive(Serialize, Deserialize)]
pub struct LastSync(pub Timestamp);

#[derive(Default, Serialize, Deserialize)]
pub struct Losses(pub Vec<Loss>);

const CHECKSUM_BYTES: usize = 8;

pub fn encode(fact: &impl Fact) -> Vec<u8> {
    let json = json::to_string(fact);
    [&Digest::of(json.as_bytes()).prefix::<CHECKSUM_BYTES>(), json.as_bytes()].concat()
}

pub fn decode<F: Fact>(stored: &[u8]) -> Option<F> {
    let (checksum, json) = stored.split_first_chunk::<CHECKSUM_BYTES>()?;
    (Digest::of(json).prefix() == *checksum).then(|| serde_json::from_slice(json).ok())?
}

pub fn get<F: Fact>(conn: &Connection) -> Result<Option<F>> {
    let stored: Option<Vec<u8>> = conn
        .prepare_cached("SELECT value FROM facts WHERE name = ?")?
        .query_row([F::NAME], |row| row.get(0))
        .optional()?;
    stored
        .map(|stored| {
            decode(&stored).ok_or_else(|| Error::Damaged(format!("its {} fails its checksum", F::NAME)))
        })
        .transpose()
}

/// For a fact that every enrolled device has.
pub fn require<F: Fact>(conn: &Connection) -> Result<F> {
    get(conn)?.ok_or_else(|| Error::Damaged(format!("its {} is missing", F::NAME)))
}

pub fn set<F: Fact>(tx: &Connection, fact: &F) -> Result<()> {
    let upsert =
        "INSERT INTO facts (name, value) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
    tx.prepare_cached(upsert)?.execute((F::NAME, encode(fact)))?;
    Ok(())
}

pub fn update<F: Fact + Default>(tx: &Connection, change: impl FnOnce(&mut F)) -> Result<()> {
    let mut fact = get(tx)?.unwrap_or_default();
    change(&mut fact);
    set(tx, &fact)
}

pub fn remove<F: Fact>(tx: &Connection) -> Result<()> {
    tx.prepare_cached("DELETE FROM facts WHERE name = ?")?.execute([F::NAME])?;
    Ok(())
}

pub fn remove_all(tx: &Connection) -> Result<()> {
    Ok(tx.execute_batch("DELETE FROM facts")?)
}

/// Keeps the latest twenty.
pub fn report_loss(tx: &Connection, at: Timestamp, message: String) -> Result<()> {
    update(tx, |Losses(losses)| {
        losses.push(Loss { at, message });
        losses.drain(..losses.len().saturating_sub(20));
    })
}
