//! Routes by which an app's backend publishes documents, and reads them back.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::{AppId, Collection};
use fieldpass_protocol::limits::{MIB, PAYLOAD_BYTES};
use fieldpass_protocol::problem::Code;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::tokens::service_tokens::Service;
use crate::base::json_values::LimitedList;
use crate::field::documents::publish::{self, DocumentChange};
use crate::field::documents::published::{self, PublishedDocument};
use crate::fronts::hub::Hub;
use crate::fronts::web::body::BODY_BYTES;
use crate::fronts::web::extract::{JsonBody, Path};
use crate::fronts::web::openapi::Api;
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{Page, Paging};

pub fn api() -> Api {
    Api::default()
        .get("/apps/{app}/collections/{name}", "List the documents that were published, by key", list)
        .get("/apps/{app}/collections/{name}/{key}", "Read a document that was published", show)
        .post("/apps/{app}/collections/{name}", "Put or delete many documents, all or none", in_bulk)
        .put("/apps/{app}/collections/{name}/{key}", "Publish a document for offline reading", put)
        .delete("/apps/{app}/collections/{name}/{key}", "Delete a document", delete)
}

const BULK_ITEMS: usize = 5000;
const BULK_BYTES: usize = 16 * MIB;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Bulk {
    #[schemars(with = "Vec<DocumentChange>")]
    items: LimitedList<DocumentChange, BULK_ITEMS>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Written")]
pub struct DocumentsWritten {
    /// A document that is put again unchanged is not counted, and no device pulls it again.
    changed: usize,
}

async fn list(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, name)): Path<(AppId, Collection)>,
    paging: Paging,
) -> OpResult<Page<PublishedDocument>> {
    service.must_be(&app)?;
    published::list(&hub.db, &service, &name, &paging).await
}

async fn show(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, name, key)): Path<(AppId, Collection, String)>,
) -> OpResult<Json<PublishedDocument>> {
    service.must_be(&app)?;
    published::one(&mut hub.db.read(), &service, &name, key).await.map(Json)
}

pub async fn put(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, name, key)): Path<(AppId, Collection, String)>,
    JsonBody(item): JsonBody<DocumentChange, { PAYLOAD_BYTES + BODY_BYTES }>,
) -> OpResult<Json<DocumentsWritten>> {
    if item.key.as_ref().is_some_and(|given| *given != key) {
        return Err(OpError::invalid("The key in the body is not the key in the path."));
    }
    let changed =
        publish::write(&hub, &service, &app, &name, vec![DocumentChange { key: Some(key), ..item }]).await?;
    Ok(Json(DocumentsWritten { changed }))
}

pub async fn delete(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, name, key)): Path<(AppId, Collection, String)>,
) -> OpResult<Json<DocumentsWritten>> {
    let changed = publish::write(
        &hub,
        &service,
        &app,
        &name,
        vec![DocumentChange { key: Some(key), delete: true, ..DocumentChange::default() }],
    )
    .await?;
    Ok(Json(DocumentsWritten { changed }))
}

pub async fn in_bulk(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, name)): Path<(AppId, Collection)>,
    JsonBody(bulk): JsonBody<Bulk, BULK_BYTES>,
) -> OpResult<Json<DocumentsWritten>> {
    let LimitedList::Within(items) = bulk.items else {
        return Err(OpError::new(
            Code::TooLarge,
            format!("There are more than {BULK_ITEMS} items. Send them in several requests."),
        ));
    };
    let changed = publish::write(&hub, &service, &app, &name, items).await?;
    Ok(Json(DocumentsWritten { changed }))
}
