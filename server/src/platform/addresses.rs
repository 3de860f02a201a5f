//! The addresses that the hub has had. Started with another public URL, it has moved, and it goes on serving
//! phones that know a former one.

use std::collections::HashSet;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::json;

use crate::base::db::{Conn, DbError, DbResult, Tx, facts, sql, text_column};

/// The fact that lists the addresses, newest first.
const HISTORY: &str = "addresses";
const HISTORY_LENGTH: usize = 32;

text_column!(HubAddress);

pub struct FormerAddresses {
    /// Newest first. None of them is retired.
    served: Vec<HubAddress>,
    retired: Vec<HubAddress>,
    /// The keys of devices that may know an address which the history lacks. The first release kept no
    /// history, so a hub that is upgraded and moved in one step does not know where it was.
    unlisted_devices: HashSet<Digest>,
}

impl FormerAddresses {
    /// Adds the hub's current address to the history, and returns the others.
    pub async fn record(tx: &mut Tx, current: &HubAddress, retired: Vec<HubAddress>) -> DbResult<Self> {
        let mut history: Vec<HubAddress> = match facts::get(tx, HISTORY).await? {
            Some(stored) => {
                serde_json::from_slice(&stored).map_err(|_| DbError::Unreadable(HISTORY.into()))?
            }
            None => Vec::new(),
        };
        if history.first() != Some(current) {
            if let Some(previous) = history.first() {
                tracing::warn!(from = %previous, to = %current, "the hub has moved, and still serves its former address");
            }
            history.retain(|address| address != current);
            history.insert(0, current.clone());
            history.truncate(HISTORY_LENGTH);
            facts::replace(tx, HISTORY, json::to_string(&history).into_bytes()).await?;
        }
        let unlisted_devices = unlisted_devices(tx, &[history.as_slice(), &retired].concat()).await?;
        history.retain(|address| address != current && !retired.contains(address));
        Ok(Self { served: history, retired, unlisted_devices })
    }

    /// Those that the hub still serves, newest first.
    pub fn served(&self) -> &[HubAddress] {
        &self.served
    }

    pub fn serves(&self, origin: &str) -> bool {
        self.served.iter().any(|address| address.as_str() == origin)
    }

    pub fn is_retired(&self, address: &HubAddress) -> bool {
        self.retired.contains(address)
    }

    /// Whether `address` may be a former one that only the device with this key still knows. It is true of
    /// any address that is not retired, so the caller must check that the device takes it for its hub's.
    pub fn may_be_known_to(&self, jkt: Digest, address: &HubAddress) -> bool {
        self.unlisted_devices.contains(&jkt) && !self.is_retired(address)
    }
}

async fn unlisted_devices(conn: &mut Conn, listed: &[HubAddress]) -> DbResult<HashSet<Digest>> {
    let devices = sql!("SELECT jkt, hub_address FROM devices");
    let devices = devices.all::<(Digest, Option<HubAddress>)>(conn).await?;
    let is_listed =
        |address: &Option<HubAddress>| address.as_ref().is_some_and(|address| listed.contains(address));
    Ok(devices.into_iter().filter(|(_, address)| !is_listed(address)).map(|(jkt, _)| jkt).collect())
}
