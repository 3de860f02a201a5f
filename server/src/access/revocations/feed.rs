//! An app's feed of revocations, in commit order.

use std::fmt;
use std::str::FromStr;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, SessionId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use super::{KEPT, RevocationKind};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, Topic, record, sql};
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{FeedWait, Paging};
use crate::platform::state::Platform;

#[derive(Clone, Copy, Default)]
struct RevocationCursor {
    position: i64,
    /// When the item at that position was written. If it was another time, the hub has been restored.
    at: i64,
    /// A digest of the `key_ids` that came with the cursor, so that a reader who missed a key change does not wait.
    keys: u32,
}

impl FromStr for RevocationCursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [position, at, keys] = *text.splitn(3, '.').collect::<Vec<_>>() else { return Err(()) };
        let parse = || {
            Some(Self { position: position.parse().ok()?, at: at.parse().ok()?, keys: keys.parse().ok()? })
        };
        parse().ok_or(())
    }
}

impl fmt::Display for RevocationCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.position, self.at, self.keys)
    }
}

record! {
    #[derive(Serialize, JsonSchema)]
    #[schemars(rename = "Row")]
    struct RevocationRow {
        #[serde(skip)]
        position: i64,
        sid: SessionId,
        sub: String,
        kind: RevocationKind,
        min_ver: u32,
        at: Timestamp,
        #[serde(skip)]
        latest_issue_at: Timestamp,
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Revocation")]
struct RevocationItem {
    #[serde(flatten)]
    row: RevocationRow,
    expires_at: Timestamp,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "RevocationPage")]
pub struct RevocationPage {
    items: Vec<RevocationItem>,
    next_cursor: String,
    /// A token under any other key is to be refused, however recently that key was fetched.
    key_ids: Vec<Digest>,
}

/// Waits until there is a revocation or a key change, or until `wait` runs out.
pub async fn read(
    platform: &Platform,
    service: &Service,
    paging: &Paging,
    wait: &FeedWait,
) -> OpResult<RevocationPage> {
    let mut cursor = paging.after::<RevocationCursor>()?;
    let mut wait = platform.waits.until(wait.deadline(), vec![Topic::revocations(&service.app_id)]);
    let conn = &mut platform.db.read();
    loop {
        let key_ids: Vec<Digest> =
            platform.keys.current(&platform.db).await?.published(platform.now()).map(|key| key.kid).collect();
        let keys = u32::from_be_bytes(
            Digest::of_parts(&key_ids.iter().map(|kid| &kid.0[..]).collect::<Vec<_>>()).prefix(),
        );
        let from = *cursor.get_or_insert(RevocationCursor { keys, ..RevocationCursor::default() });
        let rows = after(conn, &service.app_id, from, paging.limit()).await?;
        if !rows.is_empty() || keys != from.keys || !wait.should_look_again().await? {
            let (position, at) =
                rows.last().map_or((from.position, from.at), |last| (last.position, last.at.millis()));
            let items = rows
                .into_iter()
                .map(|row| RevocationItem { expires_at: row.at.max(row.latest_issue_at) + KEPT, row })
                .collect();
            return Ok(RevocationPage {
                items,
                next_cursor: RevocationCursor { position, at, keys }.to_string(),
                key_ids,
            });
        }
        // The token may have been revoked during the wait.
        service.must_be_live(conn).await?;
    }
}

async fn after(
    conn: &mut Conn,
    app: &AppId,
    cursor: RevocationCursor,
    limit: u32,
) -> OpResult<Vec<RevocationRow>> {
    if cursor.position != 0 {
        let lookup = sql!(
            "SELECT (SELECT at FROM revocations WHERE app_id = $1 AND position = $2), (SELECT value FROM counters WHERE name = $3)",
            *app,
            cursor.position,
            super::counter(app)
        );
        let is_known = match lookup.one::<(Option<i64>, Option<i64>)>(conn).await? {
            (Some(at), _) => at == cursor.at,
            // It has been swept.
            (None, newest) => (1..=newest.unwrap_or(0)).contains(&cursor.position),
        };
        if !is_known {
            let detail = "This cursor is from before the hub was restored. Read the feed from its start.";
            return Err(OpError::new(Code::CursorReset, detail));
        }
    }
    let query = sql!(
        "SELECT * FROM revocations WHERE app_id = $1 AND position > $2 ORDER BY position LIMIT $3",
        *app,
        cursor.position,
        limit
    );
    Ok(query.all(conn).await?)
}
