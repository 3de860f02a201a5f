//! Routes for enrolment, and admin routes for devices.

use std::sync::Arc;

use askama::Template;
use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use fieldpass_protocol::address;
use fieldpass_protocol::enroll::EnrollResponse;
use fieldpass_protocol::ids::{DeviceId, PlantId};
use fieldpass_protocol::sync::DeviceStanding;
use serde::Deserialize;

use super::links::{self, Issued, NewLink};
use super::{Device, enroll, revoke};
use crate::access::authority::PlantAuthority;
use crate::captures;
use crate::db::sql;
use crate::hub::Hub;
use crate::oauth::dpop::Proof;
use crate::web::extract::{BODY_BYTES, JsonBody, Path, Query, WithReason, parse_json, read_body};
use crate::web::html::{redirect, render};
use crate::web::origin::Origin;
use crate::web::paging::{Page, Paging};
use crate::web::problem::Outcome;
use crate::web::router::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .route(address::ENROLL_PAGE, get(open_link))
        .route("/api/v1/admin/enrollments", post(create_link))
        .route("/api/v1/admin/devices", get(list))
        .route("/api/v1/admin/devices/{id}/revoke", post(revoke))
        .route("/api/v1/admin/devices/{id}/extend-upload", post(extend_upload))
}

/// Those that an agent in a browser calls.
pub fn app_routes() -> Routes {
    Routes::new().route(address::ENROLL, post(spend_link))
}

/// Opening a link spends nothing. The hub never sees its fragment, which the browser keeps over a redirect.
async fn open_link(State(hub): State<Arc<Hub>>) -> Response {
    hub.operator_app.as_ref().map_or_else(|| render(&EnrollPage), |app| redirect(&app.page()))
}

#[derive(Template)]
#[template(path = "enroll.html")]
struct EnrollPage;

async fn spend_link(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    request: Request,
) -> Outcome<Json<EnrollResponse>> {
    let (request, body) = request.into_parts();
    let body = read_body(body, BODY_BYTES).await?;
    let proof = Proof::required(&hub, &request)?;
    proof.must_cover(&body)?;
    enroll::enroll(&hub, &proof, parse_json(&body)?, &origin).await.map(Json)
}

async fn create_link(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    JsonBody(new): JsonBody<NewLink>,
) -> Outcome<(StatusCode, Json<Issued>)> {
    Ok((StatusCode::CREATED, Json(links::create(&hub, &authority, new).await?)))
}

#[derive(Deserialize)]
struct Filter {
    plant: Option<PlantId>,
    status: Option<DeviceStanding>,
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Device>> {
    let query = authority
        .limit(sql!("SELECT * FROM devices WHERE org_id = $1", authority.org), " AND plant_id")
        .filter(" AND id > ", &paging.after::<DeviceId>()?)
        .filter(" AND plant_id = ", &filter.plant)
        .filter(" AND status = ", &filter.status);
    let conn = &mut hub.db.read();
    let mut page = paging.page(paging.order(query, "id").all(conn).await?, |device: &Device| device.id);
    let ids: Vec<DeviceId> = page.items.iter().map(|device| device.id).collect();
    let incomplete = captures::count_incomplete(conn, &ids).await?;
    for device in &mut page.items {
        device.backlog += incomplete.get(&device.id).unwrap_or(&0);
    }
    Ok(page)
}

async fn revoke(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<DeviceId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Device>> {
    revoke::revoke(&hub, &authority, id, reason.as_str()).await.map(Json)
}

async fn extend_upload(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<DeviceId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Device>> {
    revoke::extend_upload(&hub, &authority, id, reason.as_str()).await.map(Json)
}
