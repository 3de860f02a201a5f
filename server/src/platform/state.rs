//! The state that every layer above may use.

use std::path::PathBuf;
use std::sync::Arc;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::time::Timestamp;

use crate::base::clock::Clock;
use crate::base::db::Db;
use crate::base::outbound::Outbound;
use crate::platform::addresses::FormerAddresses;
use crate::platform::audit::chain::Sealer;
use crate::platform::journal::Journal;
use crate::platform::keys::Keys;
use crate::platform::limits::rates::Rates;
use crate::platform::limits::storage::Storage;
use crate::platform::limits::waits::Waits;
use crate::platform::metrics::Metrics;
use crate::platform::notices::{Mail, SmsSender};
use crate::platform::providers::Providers;
use crate::platform::steady_time::SteadyTime;

pub struct Platform {
    pub db: Db,
    pub keys: Arc<Keys>,
    pub clock: Arc<dyn Clock>,
    pub steady_time: SteadyTime,
    pub issuer: HubAddress,
    pub former_addresses: FormerAddresses,
    /// The listen address as an origin. The hub answers there too.
    pub local_origin: String,
    /// The data folder.
    pub data: PathBuf,
    pub providers: Providers,
    pub journal: Journal,
    pub sealer: Sealer,
    pub rates: Rates,
    pub waits: Waits,
    pub storage: Storage,
    pub metrics: Arc<Metrics>,
    pub mail: Mail,
    pub sms_sender: Option<SmsSender>,
    pub outbound: Arc<Outbound>,
    /// Anyone may make an organisation.
    pub allows_sign_up: bool,
}

impl Platform {
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Whether `origin` is the hub's public address, or a former one that it still serves.
    pub fn has_address(&self, origin: &str) -> bool {
        origin == self.issuer.as_str() || self.former_addresses.serves(origin)
    }
}
