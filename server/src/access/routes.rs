//! Admin routes for grants.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::UserId;

use super::authority::{Admin, Auditor, Grantor, It};
use super::changes::{self, Admission, Change};
use super::grants::{self, Grant, GrantId};
use super::holders::{self, Holder, MatrixRow, Reach};
use crate::hub::Hub;
use crate::people;
use crate::web::api::{Api, Created};
use crate::web::extract::{JsonBody, MaybeReason, Path, Query};
use crate::web::paging::{Page, Paging};
use crate::web::problem::Outcome;

pub fn api() -> Api {
    Api::default()
        .get("/admin/me", "Your hub roles, and the plants, apps and roles that you may act on", me)
        .get("/admin/grants", "List live grants, with their holders", list)
        .post("/admin/grants", "Give a role to an address, registering it if it is new", admit)
        .post("/admin/grants/{id}/revoke", "Revoke one grant", revoke)
        .get("/admin/matrix", "List people, each with their grants in every app", matrix)
        .get("/admin/users/{id}/grants", "List a person's grants", of_person)
        .post("/admin/users/{id}/grants", "Grant, replace or revoke a person's roles in an app", change)
}

async fn me(State(hub): State<Arc<Hub>>, admin: Admin) -> Outcome<Json<Reach>> {
    holders::reach(&mut hub.db.read(), &admin).await.map(Json)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    grantor: Grantor,
    paging: Paging,
    Query(filter): Query<holders::Filter>,
) -> Outcome<Page<Holder>> {
    holders::list(&mut hub.db.read(), &grantor, &filter, &paging).await
}

async fn admit(
    State(hub): State<Arc<Hub>>,
    grantor: Grantor,
    JsonBody(admission): JsonBody<Admission>,
) -> Outcome<Created<Holder>> {
    changes::admit(&hub, &grantor, admission).await.map(Created)
}

async fn revoke(
    State(hub): State<Arc<Hub>>,
    grantor: Grantor,
    Path(id): Path<GrantId>,
    JsonBody(MaybeReason { reason }): JsonBody<MaybeReason>,
) -> Outcome<Json<Grant>> {
    changes::revoke(&hub, &grantor, id, reason.as_ref()).await.map(Json)
}

async fn matrix(
    State(hub): State<Arc<Hub>>,
    auditor: Auditor,
    paging: Paging,
    Query(filter): Query<people::Filter>,
) -> Outcome<Page<MatrixRow>> {
    holders::matrix(&mut hub.db.read(), &auditor, &filter, &paging).await
}

async fn of_person(State(hub): State<Arc<Hub>>, it: It, Path(id): Path<UserId>) -> Outcome<Page<Grant>> {
    let conn = &mut hub.db.read();
    let user = people::require(conn, &it, id).await?;
    Ok(Page::whole(grants::live(conn, user.id, None, it.now).await?))
}

async fn change(
    State(hub): State<Arc<Hub>>,
    grantor: Grantor,
    Path(id): Path<UserId>,
    JsonBody(change): JsonBody<Change>,
) -> Outcome<Page<Grant>> {
    changes::change(&hub, &grantor, id, change).await.map(Page::whole)
}
