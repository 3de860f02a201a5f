//! Admin routes for enrolment links and devices.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::DeviceId;

use crate::directory::devices::Device;
use crate::field::devices::enrolment_links::{self, Enrolment, IssuedEnrolment, NewEnrolment};
use crate::field::devices::list::{self, DeviceFilter, ListedDevice};
use crate::field::devices::revoke;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path, Query, WithReason};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::Created;
use crate::platform::authority::PlantAuthority;
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};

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

async fn create_link(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    JsonBody(new): JsonBody<NewEnrolment>,
) -> OpResult<Created<IssuedEnrolment>> {
    enrolment_links::create(&hub, &authority, new).await.map(Created)
}

async fn show_link(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<Digest>,
) -> OpResult<Json<Enrolment>> {
    enrolment_links::show(&mut hub.db.read(), &authority, id).await.map(Json)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    paging: Paging,
    Query(filter): Query<DeviceFilter>,
) -> OpResult<Page<ListedDevice>> {
    list::list(&mut hub.db.read(), &authority, &filter, &paging).await
}

async fn show(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<DeviceId>,
) -> OpResult<Json<ListedDevice>> {
    list::show(&mut hub.db.read(), &authority, id).await.map(Json)
}

async fn revoke(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<DeviceId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> OpResult<Json<Device>> {
    revoke::revoke(&hub, &authority, id, reason.as_str()).await.map(Json)
}

async fn extend_upload(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    Path(id): Path<DeviceId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> OpResult<Json<Device>> {
    revoke::extend_upload(&hub.db, &authority, id, reason.as_str()).await.map(Json)
}
