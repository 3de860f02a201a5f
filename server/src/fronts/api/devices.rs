//! Routes for enrolment, and admin routes for devices.

use std::sync::Arc;

use askama::Template;
use axum::Json;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::{get, post};
use fieldpass_protocol::address;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::enroll::EnrollResponse;
use fieldpass_protocol::ids::DeviceId;

use crate::directory::devices::Device;
use crate::field::devices::enrolment_links::{self, Issued, Link, NewLink};
use crate::field::devices::list::{self, Filter, Listed};
use crate::field::devices::{enrol, revoke};
use crate::fronts::hub::Hub;
use crate::fronts::router::Routes;
use crate::fronts::web::extract::{BODY_BYTES, JsonBody, Path, Query, WithReason, parse_json, read_body};
use crate::fronts::web::html::{redirect, render};
use crate::fronts::web::openapi::{Api, Created};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::PlantAuthority;
use crate::platform::paging::{Page, Paging};
use crate::sign_in::oauth::dpop::Proof;

pub fn routes() -> Routes {
    Routes::new().route(address::ENROLL_PAGE, get(open_link))
}

pub fn api() -> Api {
    Api::default()
        .post("/admin/enrollments", "Make a link that enrols one device", create_link)
        .get("/admin/enrollments/{id}", "See whether a device has used a link", show_link)
        .get("/admin/devices", "List or search devices", list)
        .get("/admin/devices/{id}", "Read a device", show)
        .post("/admin/devices/{id}/revoke", "Revoke a device for good, and order it to wipe itself", revoke)
        .post(
            "/admin/devices/{id}/extend-upload",
            "Give a revoked device longer to hand in its work",
            extend_upload,
        )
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
    enrol::enroll(&hub, &proof, parse_json(&body)?, &origin).await.map(Json)
}

async fn create_link(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    JsonBody(new): JsonBody<NewLink>,
) -> Outcome<Created<Issued>> {
    enrolment_links::create(&hub, &authority, new).await.map(Created)
}

async fn show_link(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<Digest>,
) -> Outcome<Json<Link>> {
    enrolment_links::show(&mut hub.db.read(), &authority, id).await.map(Json)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Listed>> {
    list::list(&mut hub.db.read(), &authority, &filter, &paging).await
}

async fn show(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<DeviceId>,
) -> Outcome<Json<Listed>> {
    list::show(&mut hub.db.read(), &authority, id).await.map(Json)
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
