//! The audit log as a feed for a SIEM. It has sealed entries only, so its cursor never skips one that
//! committed late.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::problem::Code;

use super::chain;
use super::list::{AuditEntry, entries_of};
use crate::base::db::{Conn, DbResult};
use crate::platform::authority::Auditor;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{Page, Paging};

/// A reader's place in the feed.
pub struct AuditFeed {
    org: OrgId,
    /// The id of the last entry that the reader has.
    after: i64,
    cursor: String,
    limit: u32,
}

impl AuditFeed {
    /// The cursor is an entry's id and its hash. If another hash is there now, the hub has been restored.
    pub async fn open(conn: &mut Conn, auditor: &Auditor, paging: &Paging) -> OpResult<Self> {
        let cursor = paging.after::<String>()?.unwrap_or_else(|| "0".into());
        let mut after = 0;
        if cursor != "0" {
            let parsed =
                cursor.split_once('.').and_then(|(id, hash)| id.parse::<i64>().ok().zip(Digest::parse(hash)));
            let (id, hash) = parsed.ok_or_else(|| {
                OpError::new(Code::InvalidCursor, "after must be a next_cursor that this feed gave.")
            })?;
            if !chain::has_seal(conn, id, &hash.0).await? {
                return Err(OpError::new(
                    Code::CursorReset,
                    "The log no longer has this entry: the hub was restored, or the log was altered.",
                ));
            }
            after = id;
        }
        Ok(Self { org: auditor.org, after, cursor, limit: paging.limit() })
    }

    /// The sealed entries after the reader's place. There may be none.
    pub async fn read(&self, conn: &mut Conn) -> DbResult<Page<AuditEntry>> {
        let query = entries_of(self.org)
            .push(" AND audit.id > ")
            .value(&self.after)
            .push(" AND audit.id <= (SELECT MAX(id) FROM audit_seals) ORDER BY audit.id LIMIT ")
            .value(&self.limit);
        let items: Vec<AuditEntry> = query.all(conn).await?;
        let next = items.last().and_then(|last| Some(format!("{}.{}", last.id, last.hash?)));
        Ok(Page { items, next_cursor: Some(next.unwrap_or_else(|| self.cursor.clone())) })
    }
}
