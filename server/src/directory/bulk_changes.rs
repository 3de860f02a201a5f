//! The record of a change to many people, such as an import. `workflows::bulk` says how one is carried out.

use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;

use crate::base::db::{Conn, DbResult, ExclusiveTx, record, sql, word_column};
use crate::platform::audit::Actor;
use crate::platform::ids::BulkChangeId;
use crate::platform::origin::Origin;

words! {
    pub enum BulkKind {
        Chart = "chart",
        Grants = "grants",
        Group = "group",
        Template = "template",
    }
}

impl BulkKind {
    /// Why someone's access changed, for the audit log.
    pub fn cause(self) -> &'static str {
        match self {
            Self::Chart => "a chart was published",
            Self::Grants => "roles were given",
            Self::Group => "a group changed",
            Self::Template => "a template changed",
        }
    }
}

words! {
    /// The database's views know `switched` by name.
    pub enum BulkStage {
        /// Its rows are being written, and nobody sees them.
        Staging = "staging",
        /// Everyone sees all of it. Its people are being settled.
        Switched = "switched",
        /// It will never be seen. Its rows are being removed.
        Abandoned = "abandoned",
    }
}
word_column!(BulkKind, BulkStage);

record! {
    #[derive(Clone)]
    pub struct BulkChange {
        pub id: BulkChangeId,
        pub org_id: OrgId,
        pub kind: BulkKind,
        pub stage: BulkStage,
        actor_id: Option<UserId>,
        ip: Option<String>,
        user_agent: Option<String>,
        /// JSON, whose shape depends on the kind.
        pub details: Option<String>,
    }
}

impl BulkChange {
    /// Whoever made it. What follows from it is recorded in their name.
    pub fn actor(&self, now: Timestamp) -> Actor {
        let ip = self.ip.as_ref().and_then(|ip| ip.parse().ok());
        Actor {
            org: self.org_id,
            user: self.actor_id,
            origin: Origin { ip, user_agent: self.user_agent.clone() },
            now,
        }
    }

    /// Returns false if it is no longer being staged.
    pub async fn end_staging(&self, tx: &mut ExclusiveTx, next: BulkStage) -> DbResult<bool> {
        let update = sql!(
            "UPDATE bulk_changes SET stage = $3 WHERE id = $1 AND stage = $2",
            self.id,
            BulkStage::Staging,
            next
        );
        Ok(update.run(tx).await? == 1)
    }

    pub async fn keep_details(&self, tx: &mut ExclusiveTx, details: String) -> DbResult<()> {
        sql!("UPDATE bulk_changes SET details = $2 WHERE id = $1", self.id, details).run(tx).await.map(drop)
    }

    /// For when no row is left to settle or remove.
    pub async fn forget(&self, tx: &mut ExclusiveTx) -> DbResult<()> {
        sql!("DELETE FROM bulk_changes WHERE id = $1", self.id).run(tx).await.map(drop)
    }
}

/// `None` if the organisation has one already.
pub async fn begin(tx: &mut ExclusiveTx, actor: &Actor, kind: BulkKind) -> DbResult<Option<BulkChange>> {
    sql!(
        "INSERT INTO bulk_changes (id, org_id, kind, stage, actor_id, ip, user_agent) VALUES ($1, $2, $3, $4, $5, $6, $7)
         ON CONFLICT DO NOTHING RETURNING *",
        BulkChangeId::generate(actor.now),
        actor.org,
        kind,
        BulkStage::Staging,
        actor.user,
        actor.origin.ip.map(|ip| ip.to_string()),
        actor.origin.user_agent
    )
    .optional(tx)
    .await
}

pub async fn find(conn: &mut Conn, id: BulkChangeId) -> DbResult<Option<BulkChange>> {
    sql!("SELECT * FROM bulk_changes WHERE id = $1", id).optional(conn).await
}

pub async fn of_org(conn: &mut Conn, org: OrgId) -> DbResult<Option<BulkChange>> {
    sql!("SELECT * FROM bulk_changes WHERE org_id = $1", org).optional(conn).await
}

pub async fn all(conn: &mut Conn) -> DbResult<Vec<BulkChange>> {
    sql!("SELECT * FROM bulk_changes").all(conn).await
}
