//! An app's backend reads back what it has published.

use fieldpass_protocol::ids::{Collection, PlantId, Role, UserId};
use fieldpass_protocol::limits::MIB;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;

use fieldpass_protocol::time::Timestamp;

use super::review_notes;
use crate::access::tokens::service_tokens::Service;
use crate::base::db::{Conn, Db, Sql, record};
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{self, Page, Paging};

/// A page of large documents ends early, near this size.
const PAGE_BYTES: u64 = 8 * MIB as u64;

record! {
    struct DocumentRow {
        key: String,
        plant_id: String,
        role: String,
        operator_id: String,
        written_at: Timestamp,
        body: String,
    }
}

#[derive(Serialize, JsonSchema)]
pub struct PublishedDocument {
    key: String,
    plant: Option<PlantId>,
    role: Option<Role>,
    operator: Option<UserId>,
    published_at: Timestamp,
    body: Box<RawValue>,
}

impl TryFrom<DocumentRow> for PublishedDocument {
    type Error = OpError;

    fn try_from(row: DocumentRow) -> OpResult<Self> {
        Ok(Self {
            key: row.key,
            plant: row.plant_id.parse().ok(),
            role: row.role.parse().ok(),
            operator: row.operator_id.parse().ok(),
            published_at: row.written_at,
            body: RawValue::from_string(row.body).map_err(OpError::internal)?,
        })
    }
}

fn live(select: &'static str, service: &Service, collection: &Collection) -> Sql {
    (Sql::new(select).push(" FROM documents WHERE body IS NOT NULL AND app_id = ").value(&service.app_id))
        .push(" AND org_id = ")
        .value(&service.org_id)
        .push(" AND collection = ")
        .value(collection)
}

/// In order of key.
pub async fn list(
    db: &Db,
    service: &Service,
    collection: &Collection,
    paging: &Paging,
) -> OpResult<Page<PublishedDocument>> {
    review_notes::must_not_be(collection)?;
    let after = paging.after::<String>()?.map(|key| key.replace('\0', ""));
    let conn = &mut db.snapshot().await?;
    let sizes = paging.order(live("SELECT size", service, collection).filter(" AND key > ", &after), "key");
    let sizes: Vec<(u64,)> = sizes.all(conn).await?;
    let count = paging::how_many_fit(sizes.iter().map(|(size,)| *size), paging.limit(), PAGE_BYTES);
    let rows = live("SELECT *", service, collection).filter(" AND key > ", &after);
    let rows: Vec<DocumentRow> = rows.push(" ORDER BY key LIMIT ").value(&(count as u64)).all(conn).await?;
    let next_cursor = rows.last().filter(|_| count < sizes.len()).map(|last| last.key.clone());
    Ok(Page { items: rows.into_iter().map(TryInto::try_into).collect::<OpResult<_>>()?, next_cursor })
}

pub async fn one(
    conn: &mut Conn,
    service: &Service,
    collection: &Collection,
    key: String,
) -> OpResult<PublishedDocument> {
    review_notes::must_not_be(collection)?;
    let row: Option<DocumentRow> = match key.contains(char::is_control) {
        true => None,
        false => live("SELECT *", service, collection).push(" AND key = ").value(&key).optional(conn).await?,
    };
    row.ok_or_else(|| OpError::not_found("document"))?.try_into()
}
