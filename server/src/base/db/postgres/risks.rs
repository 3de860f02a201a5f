//! Finds what in a PostgreSQL server's state or settings puts the hub's data at risk.

use std::sync::Arc;

use fieldpass_protocol::time::Timestamp;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, Executor, PgConnection, Row};

use super::Postgres;
use crate::base::db::{DatabaseRisk, DbResult, sql};

pub const SHARED_SESSIONS: &str = "a connection pooler is in transaction or statement mode, so nodes cannot hear each \
    other's revocations; set PgBouncer's pool_mode to session, or connect directly";

/// Whether a pooler hands out the server's sessions by the transaction. Then two clients share a session, or one
/// client moves between sessions.
pub async fn shares_sessions(options: &PgConnectOptions) -> sqlx::Result<bool> {
    let mut first = options.connect().await?;
    let mut second = options.connect().await?;
    let session = session_of(&mut first).await?;
    let mut is_shared = session_of(&mut second).await? == session;
    // Twice, since a pooler that takes two sessions in turn comes back to the same one.
    for _ in 0..2 {
        is_shared |= session_of(&mut first).await? != session;
    }
    first.close().await?;
    second.close().await?;
    Ok(is_shared)
}

/// It prepares no statement, since that may fail through such a pooler.
async fn session_of(conn: &mut PgConnection) -> sqlx::Result<i32> {
    conn.fetch_one("SELECT pg_backend_pid()").await?.try_get(0)
}

impl Postgres {
    pub fn pooler_fault(&self) -> Option<&'static str> {
        self.shares_sessions.then_some(SHARED_SESSIONS)
    }

    pub async fn risks(self: &Arc<Self>, now: Timestamp) -> DbResult<Vec<DatabaseRisk>> {
        let state = sql!(
            "SELECT current_setting('fsync') = 'on', pg_is_in_recovery(), current_setting('server_encoding'),
                    CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS BIGINT)"
        );
        let (has_fsync, is_standby, encoding, time): (bool, bool, String, i64) =
            state.one(&mut self.conn()).await?;
        let skew = time.abs_diff(now.seconds());
        let risks = [
            (!has_fsync).then(|| {
                DatabaseRisk::Risky(
                    "its fsync setting is off, so a power cut can lose acknowledged work".into(),
                )
            }),
            is_standby.then(|| DatabaseRisk::Unusable("it is a standby, which takes no writes".into())),
            (encoding != "UTF8").then(|| {
                DatabaseRisk::Risky(format!(
                    "its encoding is {encoding}, so it may refuse some people's names; use UTF8"
                ))
            }),
            (skew > 30).then(|| {
                DatabaseRisk::Risky(format!(
                    "its clock and this machine's are {skew} seconds apart; run NTP on both"
                ))
            }),
        ];
        Ok(risks.into_iter().flatten().collect())
    }
}
