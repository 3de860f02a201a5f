//! Rate limits, by the minute. A whole plant shares one address, so only failures count by address.
//!
//! A node takes a caller's allowance from the database a small block at a time. So the nodes together never allow
//! more than the limit, and most requests cost no query.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{DeviceId, SessionId, Uuid};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::{MINUTE, Timestamp};

use crate::base::clock::Clock;
use crate::base::db::Db;
use crate::base::request::{self, Quota};
use crate::base::settings::LimitSettings;
use crate::platform::error::{OpError, OpResult};

const BLOCKS: u32 = 100;
/// In one minute, on one node. Any more are not counted, which bounds the memory.
const MOST_CALLERS: usize = 400_000;

type CallerKey = [u8; 16];

pub enum RateSubject {
    Device(DeviceId),
    /// With the key that signed the request, so that a copied token cannot use up its owner's allowance.
    Refreshing(SessionId, Option<Digest>),
    /// A sign-in's access tokens, on the hub's own routes.
    SignedIn(SessionId),
    Service(Uuid),
    /// With its limit.
    ApiToken(Uuid, u32),
    Failing(IpAddr),
}

impl RateSubject {
    fn key(&self) -> CallerKey {
        let of = |kind: &str, id: &[u8], more: &[u8]| Digest::of_parts(&[kind.as_bytes(), id, more]).prefix();
        match self {
            Self::Device(id) => of("d", id.as_bytes(), &[]),
            Self::Refreshing(id, key) => of("r", id.as_bytes(), key.as_ref().map_or(&[], |key| &key.0)),
            Self::SignedIn(id) => of("s", id.as_bytes(), &[]),
            Self::Service(token) | Self::ApiToken(token, _) => of("t", token.as_bytes(), &[]),
            Self::Failing(IpAddr::V4(address)) => of("4", &address.octets(), &[]),
            // One subscriber has a whole /64.
            Self::Failing(IpAddr::V6(address)) => of("6", &(address.to_bits() >> 64).to_be_bytes(), &[]),
        }
    }

    fn limit(&self, limits: &LimitSettings) -> (u32, &'static str) {
        match self {
            Self::Device(_) => (limits.device, "requests from one device"),
            Self::Refreshing(..) => (limits.refreshes, "refreshes of one sign-in"),
            Self::SignedIn(_) => (limits.sign_in, "requests under one sign-in"),
            Self::Service(_) => (limits.service_token, "requests with one service token"),
            Self::ApiToken(_, limit) => (*limit, "requests with this API token"),
            Self::Failing(_) => (limits.failures, "wrong credentials from one address"),
        }
    }
}

#[derive(Default)]
struct RateBudget {
    /// What this node may still use of the blocks that it took.
    left: u32,
    /// What all nodes had taken when this one last asked.
    taken: u32,
}

#[derive(Default)]
struct Minute {
    start: Timestamp,
    callers: HashMap<CallerKey, RateBudget>,
}

pub struct Rates {
    pub settings: LimitSettings,
    pub(super) db: Db,
    clock: Arc<dyn Clock>,
    minute: Mutex<Minute>,
}

impl Rates {
    pub fn new(settings: LimitSettings, db: Db, clock: Arc<dyn Clock>) -> Self {
        Self { settings, db, clock, minute: Mutex::default() }
    }

    fn during(&self, start: Timestamp) -> MutexGuard<'_, Minute> {
        let mut minute = self.minute.lock().unwrap_or_else(PoisonError::into_inner);
        // A request from the minute before is only late. From further back, the clock has been set.
        if start > minute.start || start < minute.start - MINUTE {
            *minute = Minute { start, callers: HashMap::new() };
        }
        minute
    }
}

impl Quota {
    pub fn refusal(self) -> Option<OpError> {
        let detail = || format!("The limit is {} {} in a minute. Try again shortly.", self.limit, self.what);
        self.is_exceeded.then(|| OpError::new(Code::RateLimited, detail()))
    }
}

pub async fn take(rates: &Rates, caller: RateSubject) -> OpResult<()> {
    quota(rates, caller).await?.and_then(Quota::refusal).map_or(Ok(()), Err)
}

/// Counts one request. Urgent ones are free: however busy an admin's script or an app has been, it can still
/// revoke, and hear of revocations. An API token's never are.
pub async fn quota(rates: &Rates, caller: RateSubject) -> OpResult<Option<Quota>> {
    let (limit, what) = caller.limit(&rates.settings);
    if limit == 0
        || request::is_urgent() && !matches!(caller, RateSubject::Failing(_) | RateSubject::ApiToken(..))
    {
        return Ok(None);
    }
    let key = caller.key();
    let start = rates.clock.now().rounded_down(MINUTE);
    let spend = |allowance: &mut RateBudget| {
        let is_exceeded = allowance.left == 0;
        allowance.left = allowance.left.saturating_sub(1);
        let remaining = allowance.left + limit.saturating_sub(allowance.taken);
        Ok(Some(Quota { limit, remaining, reset: start + MINUTE, is_exceeded, what }))
    };
    {
        let callers = &mut rates.during(start).callers;
        let is_full = callers.len() >= MOST_CALLERS;
        match callers.get_mut(&key) {
            Some(allowance) if allowance.left > 0 || allowance.taken >= limit => return spend(allowance),
            None if is_full => return Ok(None),
            _ => {}
        }
    }
    let block = limit.div_ceil(BLOCKS);
    let shared = rates.db.count_across_nodes(&key, start, block).await?;
    let mut minute = rates.during(start);
    let allowance = minute.callers.entry(key).or_default();
    let taken = shared.unwrap_or(allowance.taken.saturating_add(block));
    allowance.left += limit.saturating_sub(taken.saturating_sub(block)).min(block);
    allowance.taken = allowance.taken.max(taken);
    spend(allowance)
}

/// As far as this node knows.
pub fn is_used_up(rates: &Rates, caller: &RateSubject) -> bool {
    let (limit, _) = caller.limit(&rates.settings);
    let minute = rates.during(rates.clock.now().rounded_down(MINUTE));
    !minute.callers.is_empty()
        && minute.callers.get(&caller.key()).is_some_and(|known| known.left == 0 && known.taken >= limit)
}

pub fn seconds_to_next_minute(rates: &Rates) -> u64 {
    let now = rates.clock.now();
    60 - now.since(now.rounded_down(MINUTE)).as_secs()
}
