//! The audit log as a feed for a SIEM. It has sealed entries only, so its cursor never skips one that
//! committed late.

use std::sync::Arc;

use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::problem::Code;

use super::chain;
use super::list::{Line, lines_of};
use crate::access::tokens::api_tokens;
use crate::base::db::Topic;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{Query, authorization};
use crate::fronts::web::openapi::{Input, Notes};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::fronts::web::token_callers::{self, LogReader};
use crate::platform::authority::{Admin, Auditor};
use crate::platform::hub_roles::READ_AUDIT;
use crate::platform::paging::{Page, Paging, Patience};
use crate::sign_in::oauth::bearer::AccessToken;

/// An auditor, or an API token for the console that reads as its owner.
pub struct Reader {
    pub auditor: Auditor,
    token: String,
}

impl Reader {
    async fn must_still_read(&self, hub: &Hub) -> Outcome<()> {
        let access = match self.token.starts_with(api_tokens::PREFIX) {
            true => token_callers::owner_with(hub, &self.token, &[READ_AUDIT]).await?.owner,
            false => AccessToken::read(hub, &self.token).await??.signed_in(hub).await??.access,
        };
        Admin::new(&access, Origin::default(), hub.now()).to::<Auditor>().map(drop)
    }
}

impl FromRequestParts<Arc<Hub>> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
        let token = authorization(&parts.headers).map(|(_, token)| token.to_owned()).unwrap_or_default();
        Ok(Self { auditor: LogReader::from_request_parts(parts, hub).await?.0, token })
    }
}

impl Input for Reader {
    fn describe(notes: &mut Notes<'_>) {
        LogReader::describe(notes);
    }
}

/// The cursor is an entry's id and its hash. If another hash is there now, the hub has been restored.
pub async fn read(
    State(hub): State<Arc<Hub>>,
    reader: Reader,
    paging: Paging,
    Query(patience): Query<Patience>,
) -> Outcome<Page<Line>> {
    let (cursor, deadline) = (paging.after::<String>()?.unwrap_or_else(|| "0".into()), patience.deadline());
    let (sealed, conn) = (hub.db.bus.subscribe(vec![Topic::audit()]), &mut hub.db.read());
    let mut from = 0;
    if cursor != "0" {
        let named =
            cursor.split_once('.').and_then(|(id, hash)| id.parse::<i64>().ok().zip(Digest::parse(hash)));
        let (id, hash) = named.ok_or_else(|| {
            Problem::new(Code::InvalidCursor, "after must be a next_cursor that this feed gave.")
        })?;
        if !chain::has_seal(conn, id, &hash.0).await? {
            return Err(Problem::new(
                Code::CursorReset,
                "The log no longer has this entry: the hub was restored, or the log was altered.",
            ));
        }
        from = id;
    }
    chain::seal(&hub).await?;
    loop {
        let query = lines_of(reader.auditor.org).push(" AND audit.id > ").value(&from);
        let query = query
            .push(" AND audit.id <= (SELECT MAX(id) FROM audit_seals) ORDER BY audit.id LIMIT ")
            .value(&paging.limit());
        let items: Vec<Line> = query.all(conn).await?;
        if items.is_empty() && sealed.changed_before(deadline).await {
            // The reader may have lost their role during the wait.
            reader.must_still_read(&hub).await?;
            continue;
        }
        let next = items.last().and_then(|last| Some(format!("{}.{}", last.id, last.hash?)));
        return Ok(Page { items, next_cursor: Some(next.unwrap_or(cursor)) });
    }
}
