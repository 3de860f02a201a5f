//! Admin routes for an app's webhooks.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::AppId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path, Query};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::Created;
use crate::platform::authority::AppAuthority;
use crate::platform::error::OpResult;
use crate::platform::ids::WebhookId;
use crate::platform::paging::{Page, Paging};
use crate::workflows::webhooks::deliveries::{self, Delivery, DeliveryFilter};
use crate::workflows::webhooks::{self, CreatedWebhook, NewWebhook, Webhook};

pub fn api() -> Api {
    Api::default()
        .get("/admin/apps/{app}/webhooks", "List an app's webhooks", list)
        .post("/admin/apps/{app}/webhooks", "Add a webhook", create)
        .delete("/admin/apps/{app}/webhooks/{id}", "Delete a webhook", delete)
        .get(
            "/admin/apps/{app}/webhooks/{id}/deliveries",
            "List a webhook's deliveries, newest first",
            list_deliveries,
        )
        .post("/admin/apps/{app}/webhooks/{id}/test", "Queue a test delivery", test)
        .post("/admin/apps/{app}/webhooks/{id}/replay", "Send deliveries again", replay)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(app): Path<AppId>,
) -> OpResult<Page<Webhook>> {
    webhooks::list(&mut hub.db.read(), &authority, &app).await.map(Page::whole)
}

async fn create(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(app): Path<AppId>,
    JsonBody(new): JsonBody<NewWebhook>,
) -> OpResult<Created<CreatedWebhook>> {
    webhooks::create(&hub, &authority, &app, new).await.map(Created)
}

async fn delete(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path((app, id)): Path<(AppId, WebhookId)>,
) -> OpResult<Json<Webhook>> {
    webhooks::delete(&hub, &authority, &app, id).await.map(Json)
}

async fn list_deliveries(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path((app, id)): Path<(AppId, WebhookId)>,
    paging: Paging,
    Query(filter): Query<DeliveryFilter>,
) -> OpResult<Page<Delivery>> {
    let conn = &mut hub.db.read();
    let webhook = webhooks::require(conn, &authority, &app, id).await?;
    deliveries::list(conn, &webhook, &filter, &paging).await
}

async fn test(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path((app, id)): Path<(AppId, WebhookId)>,
) -> OpResult<Json<Webhook>> {
    deliveries::test(&hub.db, &authority, &app, id).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Replay {
    /// One delivery. Without it, all that have been tried and not taken.
    number: Option<i64>,
}

#[derive(Serialize, JsonSchema)]
struct Replayed {
    count: u64,
}

async fn replay(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path((app, id)): Path<(AppId, WebhookId)>,
    JsonBody(Replay { number }): JsonBody<Replay>,
) -> OpResult<Json<Replayed>> {
    deliveries::replay(&hub.db, &authority, &app, id, number).await.map(|count| Json(Replayed { count }))
}
