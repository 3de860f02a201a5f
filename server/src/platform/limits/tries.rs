//! Limits on guesses, emails and one-time values. They are kept in the database, so neither a restart nor another
//! node gives anyone more.

use std::cmp::Ordering;
use std::net::IpAddr;
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::{HOUR, Timestamp};

use crate::base::db::{Conn, Db, DbResult, Tx, sql};
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;

/// Allows `limit` attempts in a window that starts with the first. The last allowed attempt restarts the window,
/// so the wait after it is a whole one.
pub struct AttemptLimit {
    key: Digest,
    limit: u32,
    window: Duration,
    now: Timestamp,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Attempt {
    Allowed,
    Last,
    Refused,
}

impl AttemptLimit {
    pub fn new(keys: &Keys, name: &str, limit: u32, window: Duration) -> Self {
        Self { key: keys.master.keyed_digest(&format!("tries: {name}")), limit, window, now: keys.now() }
    }

    pub fn by_address(keys: &Keys, name: &str, origin: &Origin, limit: u32, window: Duration) -> Self {
        let network = origin.ip.map(|ip| match ip {
            IpAddr::V4(address) => address.to_bits().into(),
            // One subscriber has a whole /64.
            IpAddr::V6(address) => address.to_bits() >> 64 << 64,
        });
        Self::new(keys, &format!("{name} from {}", network.unwrap_or_default()), limit, window)
    }

    /// Allows one use of a value in a ticket. It is remembered for an hour, which is longer than any flow lasts.
    pub fn once(keys: &Keys, value: &str) -> Self {
        Self::new(keys, &format!("use of {value}"), 1, HOUR)
    }

    /// A window that began while the clock was ahead is cut to its usual length.
    pub async fn take(&self, tx: &mut Tx) -> DbResult<Attempt> {
        let take = sql!(
            "INSERT INTO tries (key, taken, ends_at) VALUES ($1, 1, $2) ON CONFLICT (key) DO UPDATE SET
               taken = CASE WHEN tries.ends_at <= $3 THEN 1 ELSE tries.taken + 1 END,
               ends_at = CASE WHEN tries.ends_at <= $3 OR tries.ends_at > $2 OR tries.taken + 1 = $4 THEN $2 ELSE tries.ends_at END
             RETURNING taken",
            self.key,
            self.now + self.window,
            self.now,
            self.limit
        );
        let (taken,): (u64,) = take.one(tx).await?;
        Ok(match taken.cmp(&self.limit.into()) {
            Ordering::Less => Attempt::Allowed,
            Ordering::Equal => Attempt::Last,
            Ordering::Greater => Attempt::Refused,
        })
    }

    /// Counts an attempt in a transaction of its own. So a guess is counted before it is checked, even if the
    /// request then fails.
    pub async fn take_now(&self, db: &Db) -> DbResult<Attempt> {
        let mut tx = db.begin().await?;
        let taken = self.take(&mut tx).await?;
        tx.commit().await.map(|()| taken)
    }

    pub async fn must_take(&self, tx: &mut Tx, refusal: &str) -> OpResult<()> {
        self.take(tx).await?.or_refuse(refusal).map(drop)
    }

    pub async fn is_spent(&self, conn: &mut Conn) -> DbResult<bool> {
        Ok(self.spent_for(conn).await?.is_some())
    }

    /// How long it is until the next attempt is allowed, or `None` if one is allowed now.
    pub async fn spent_for(&self, conn: &mut Conn) -> DbResult<Option<Duration>> {
        let spent = sql!(
            "SELECT ends_at FROM tries WHERE key = $1 AND taken >= $2 AND ends_at > $3",
            self.key,
            self.limit,
            self.now
        );
        let ends_at = spent.optional::<(Timestamp,)>(conn).await?;
        Ok(ends_at.map(|(ends_at,)| ends_at.since(self.now).min(self.window)))
    }

    pub async fn restore(&self, tx: &mut Tx) -> DbResult<()> {
        sql!("DELETE FROM tries WHERE key = $1", self.key).run(tx).await.map(drop)
    }
}

impl Attempt {
    pub fn or_refuse(self, refusal: &str) -> OpResult<Self> {
        if self == Self::Refused { Err(OpError::new(Code::RateLimited, refusal)) } else { Ok(self) }
    }
}

pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    sql!("DELETE FROM tries WHERE ends_at < $1", now).run(tx).await.map(drop)
}
