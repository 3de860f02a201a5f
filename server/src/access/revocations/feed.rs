//! An app's feed of revocations, in commit order.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, SessionId};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{KEPT, Kind};
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, Topic, record, sql};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::Query;
use crate::fronts::web::openapi::Api;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::paging::{Paging, Patience};

pub fn api() -> Api {
    Api::default().get("/revocations", "Follow the sign-ins whose tokens are to be refused", read)
}

#[derive(Clone, Copy, Default)]
struct Cursor {
    position: i64,
    /// When the item at that position was written. If it was another time, the hub has been restored.
    at: i64,
    /// Stands for the `key_ids` that came with the cursor, so that a reader who missed a change does not wait.
    keys: u32,
}

impl FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [position, at, keys] = *text.splitn(3, '.').collect::<Vec<_>>() else { return Err(()) };
        let parse = || {
            Some(Self { position: position.parse().ok()?, at: at.parse().ok()?, keys: keys.parse().ok()? })
        };
        parse().ok_or(())
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.position, self.at, self.keys)
    }
}

record! {
    #[derive(Serialize, JsonSchema)]
    struct Row {
        #[serde(skip)]
        position: i64,
        sid: SessionId,
        sub: String,
        kind: Kind,
        min_ver: u32,
        at: Timestamp,
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Revocation")]
struct Item {
    #[serde(flatten)]
    row: Row,
    expires_at: Timestamp,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "RevocationPage")]
struct News {
    items: Vec<Item>,
    next_cursor: String,
    /// A token under any other key is to be refused, however recently that key was fetched.
    key_ids: Vec<Digest>,
}

/// A reader that names its app cannot follow another's feed by mistake, and so miss every revocation.
#[derive(Deserialize, JsonSchema)]
struct Meant {
    app: Option<AppId>,
}

async fn read(
    State(hub): State<Arc<Hub>>,
    service: Service,
    paging: Paging,
    Query(patience): Query<Patience>,
    Query(meant): Query<Meant>,
) -> Outcome<Json<News>> {
    meant.app.map_or(Ok(()), |app| service.must_be(&app))?;
    let (mut cursor, deadline) = (paging.after::<Cursor>()?, patience.deadline());
    let changes = hub.db.bus.subscribe(vec![Topic::revocations(&service.app_id)]);
    let conn = &mut hub.db.read();
    loop {
        let key_ids: Vec<Digest> =
            hub.keys.current(&hub.db).await?.published(hub.now()).map(|key| key.kid).collect();
        let keys = u32::from_be_bytes(
            Digest::of_parts(&key_ids.iter().map(|kid| &kid.0[..]).collect::<Vec<_>>()).prefix(),
        );
        let from = *cursor.get_or_insert(Cursor { keys, ..Cursor::default() });
        let rows = after(conn, &service.app_id, from, paging.limit()).await?;
        if !rows.is_empty() || keys != from.keys || !changes.changed_before(deadline).await {
            let (position, at) =
                rows.last().map_or((from.position, from.at), |last| (last.position, last.at.millis()));
            let items = rows.into_iter().map(|row| Item { expires_at: row.at + KEPT, row }).collect();
            return Ok(Json(News { items, next_cursor: Cursor { position, at, keys }.to_string(), key_ids }));
        }
        // The token may have been revoked during the wait.
        service.must_be_live(conn).await?;
    }
}

async fn after(conn: &mut Conn, app: &AppId, cursor: Cursor, limit: u32) -> Outcome<Vec<Row>> {
    if cursor.position != 0 {
        let there = sql!(
            "SELECT (SELECT at FROM revocations WHERE app_id = $1 AND position = $2), (SELECT value FROM counters WHERE name = $3)",
            *app,
            cursor.position,
            super::counter(app)
        );
        let is_known = match there.one::<(Option<i64>, Option<i64>)>(conn).await? {
            (Some(at), _) => at == cursor.at,
            // It has been swept, and so has everything before it.
            (None, newest) => (1..=newest.unwrap_or(0)).contains(&cursor.position),
        };
        if !is_known {
            let detail = "This cursor is from before the hub was restored. Read the feed from its start.";
            return Err(Problem::new(Code::CursorReset, detail));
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
