//! Legal terms: versioned Markdown that each person accepts before they get a token.

pub mod markdown;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::authority::It;
use crate::audit::{Actor, Event};
use crate::db::{Conn, DbResult, Tx, record, sql, word_column};
use crate::hub::Hub;
use crate::people::User;
use crate::text::{Name, Text};
use crate::web::extract::JsonBody;
use crate::web::problem::Outcome;
use crate::web::router::Routes;

words! {
    pub enum TermsKind {
        Conditions = "tnc",
        AcceptableUse = "aup",
        Privacy = "privacy",
        NonDisclosure = "nda",
    }
}
word_column!(TermsKind);

record! {
    #[derive(Clone, Copy, Serialize, Deserialize)]
    pub struct Version {
        #[serde(rename = "type")]
        pub kind: TermsKind,
        pub version: u32,
    }
}

record! {
    pub struct Document {
        pub version: u32,
        pub title: String,
        pub markdown: String,
        pub effective_at: Timestamp,
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewTerms {
    #[serde(rename = "type")]
    pub kind: TermsKind,
    pub title: Name,
    pub markdown: Text<100_000>,
    pub effective_at: Option<Timestamp>,
}

/// The newest version in effect of each kind, where the person has not accepted it.
pub async fn outstanding(conn: &mut Conn, user: &User, now: Timestamp) -> DbResult<Vec<Version>> {
    sql!(
        "SELECT kind, version FROM
           (SELECT kind, MAX(version) AS version FROM terms WHERE org_id = $1 AND effective_at <= $2 GROUP BY kind) newest
         WHERE NOT EXISTS
           (SELECT 1 FROM acceptances WHERE user_id = $3 AND kind = newest.kind AND version >= newest.version)
         ORDER BY kind DESC",
        user.org_id,
        now,
        user.id
    )
    .all(conn)
    .await
}

pub async fn document(conn: &mut Conn, org: OrgId, which: Version) -> DbResult<Document> {
    sql!(
        "SELECT * FROM terms WHERE org_id = $1 AND kind = $2 AND version = $3",
        org,
        which.kind,
        which.version
    )
    .one(conn)
    .await
}

/// The actor accepts the versions that they were shown.
pub async fn accept(tx: &mut Tx, actor: &Actor, shown: &[Version]) -> DbResult<()> {
    for terms in shown {
        let insert = sql!(
            "INSERT INTO acceptances (user_id, kind, version, accepted_at) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
            actor.user,
            terms.kind,
            terms.version,
            actor.now
        );
        if insert.run(tx).await? > 0 {
            actor.did(Event::TermsAccepted).user(actor.user).details(json!(terms)).record(tx).await?;
        }
    }
    Ok(())
}

/// `tx` must be exclusive.
pub async fn publish(tx: &mut Tx, it: &It, new: NewTerms) -> DbResult<Version> {
    let published: Version = sql!(
        "INSERT INTO terms (org_id, kind, version, title, markdown, effective_at)
         SELECT $1, $2, COALESCE(MAX(version), 0) + 1, $3, $4, $5 FROM terms WHERE org_id = $1 AND kind = $2
         RETURNING kind, version",
        it.org,
        new.kind,
        new.title,
        new.markdown.to_string(),
        new.effective_at.unwrap_or(it.now)
    )
    .one(tx)
    .await?;
    it.did(Event::TermsPublished).details(json!(published)).record(tx).await?;
    Ok(published)
}

pub fn routes() -> Routes {
    Routes::new().route("/api/v1/admin/terms", post(add))
}

async fn add(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(new): JsonBody<NewTerms, { 512 * KIB }>,
) -> Outcome<(StatusCode, axum::Json<Version>)> {
    let mut tx = hub.db.begin_exclusive().await?;
    let published = publish(&mut tx, &it, new).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, axum::Json(published)))
}
