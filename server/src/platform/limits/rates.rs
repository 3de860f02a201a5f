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

/// A limit is divided into this many blocks.
const BLOCKS: u32 = 100;
/// The most subjects that one node counts in a minute. Any more are not counted, which bounds the memory.
const MOST_SUBJECTS: usize = 400_000;

type SubjectKey = [u8; 16];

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
    fn key(&self) -> SubjectKey {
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

    fn limit(&self, limits: &LimitSettings) -> u32 {
        match self {
            Self::Device(_) => limits.device,
            Self::Refreshing(..) => limits.refreshes,
            Self::SignedIn(_) => limits.sign_in,
            Self::Service(_) => limits.service_token,
            Self::ApiToken(_, limit) => *limit,
            Self::Failing(_) => limits.failures,
        }
    }

    /// What is counted, for the refusal's message.
    fn description(&self) -> &'static str {
        match self {
            Self::Device(_) => "requests from one device",
            Self::Refreshing(..) => "refreshes of one sign-in",
            Self::SignedIn(_) => "requests under one sign-in",
            Self::Service(_) => "requests with one service token",
            Self::ApiToken(..) => "requests with this API token",
            Self::Failing(_) => "wrong credentials from one address",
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
    budgets: HashMap<SubjectKey, RateBudget>,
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

    fn minute_starting(&self, start: Timestamp) -> MutexGuard<'_, Minute> {
        let mut minute = self.minute.lock().unwrap_or_else(PoisonError::into_inner);
        // A request from the previous minute is merely late. One from earlier means that the clock has been set
        // back.
        if start > minute.start || start < minute.start - MINUTE {
            *minute = Minute { start, budgets: HashMap::new() };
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

pub async fn take(rates: &Rates, subject: RateSubject) -> OpResult<()> {
    quota(rates, subject).await?.and_then(Quota::refusal).map_or(Ok(()), Err)
}

/// Counts one request. Urgent requests and admins' changes are not counted, so a busy script or app can still revoke,
/// and hear of revocations. Failures, and requests with an API token, are always counted.
pub async fn quota(rates: &Rates, subject: RateSubject) -> OpResult<Option<Quota>> {
    let limit = subject.limit(&rates.settings);
    let what = subject.description();
    let is_always_counted = matches!(subject, RateSubject::Failing(_) | RateSubject::ApiToken(..));
    if limit == 0 || (request::is_unlimited() && !is_always_counted) {
        return Ok(None);
    }
    let key = subject.key();
    let start = rates.clock.now().rounded_down(MINUTE);
    let spend = |budget: &mut RateBudget| {
        let is_exceeded = budget.left == 0;
        budget.left = budget.left.saturating_sub(1);
        let remaining = budget.left + limit.saturating_sub(budget.taken);
        Ok(Some(Quota { limit, remaining, reset: start + MINUTE, is_exceeded, what }))
    };
    {
        let budgets = &mut rates.minute_starting(start).budgets;
        let is_full = budgets.len() >= MOST_SUBJECTS;
        match budgets.get_mut(&key) {
            Some(budget) if budget.left > 0 || budget.taken >= limit => return spend(budget),
            None if is_full => return Ok(None),
            _ => {}
        }
    }
    let block = limit.div_ceil(BLOCKS);
    let shared = rates.db.count_across_nodes(&key, start, block).await?;
    let mut minute = rates.minute_starting(start);
    let budget = minute.budgets.entry(key).or_default();
    let taken = shared.unwrap_or(budget.taken.saturating_add(block));
    budget.left += limit.saturating_sub(taken.saturating_sub(block)).min(block);
    budget.taken = budget.taken.max(taken);
    spend(budget)
}

/// Whether the subject has reached its limit, as far as this node knows.
pub fn is_used_up(rates: &Rates, subject: &RateSubject) -> bool {
    let limit = subject.limit(&rates.settings);
    let minute = rates.minute_starting(rates.clock.now().rounded_down(MINUTE));
    !minute.budgets.is_empty()
        && minute.budgets.get(&subject.key()).is_some_and(|known| known.left == 0 && known.taken >= limit)
}

pub fn seconds_to_next_minute(rates: &Rates) -> u64 {
    let now = rates.clock.now();
    60 - now.since(now.rounded_down(MINUTE)).as_secs()
}
