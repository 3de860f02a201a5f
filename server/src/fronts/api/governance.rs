//! Admin routes for governance and reviews.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::AppId;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::directory::governance::{self, Conflict, Governance};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, MaybeReason, Path};
use crate::fronts::web::openapi::{Api, Created};
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::{AppAuthority, Auditor, It, Reviewer};
use crate::platform::paging::{Page, Paging};
use crate::workflows::governance::reviews::{self, Findings, Item, Review, ReviewId};

pub fn api() -> Api {
    Api::default()
        .get(
            "/admin/governance",
            "Read the idle time, the review period, separation rules and attributes",
            read,
        )
        .put("/admin/governance", "Replace them", replace)
        .get("/admin/governance/conflicts", "List those who hold roles that a rule keeps apart", conflicts)
        .get("/admin/reviews", "List access reviews, newest first", list)
        .post("/admin/reviews", "Open a review of an app", open)
        .get("/admin/reviews/{id}", "Read a review", one)
        .get("/admin/reviews/{id}/items", "List the roles under review", items)
        .post("/admin/reviews/{id}/findings", "Keep or revoke roles", decide)
        .post("/admin/reviews/{id}/sign-off", "Sign a review off, once all of it is decided", sign_off)
}

async fn read(State(hub): State<Arc<Hub>>, reader: Auditor) -> Outcome<Json<Governance>> {
    Ok(Json(governance::of(&mut hub.db.read(), reader.org).await?))
}

async fn replace(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(new): JsonBody<Governance>,
) -> Outcome<Json<Governance>> {
    governance::change(&hub, &it, |rules| *rules = new).await.map(Json)
}

async fn conflicts(State(hub): State<Arc<Hub>>, reader: Auditor) -> Outcome<Page<Conflict>> {
    Ok(Page::whole(governance::conflicts(&mut hub.db.read(), &reader).await?))
}

async fn list(State(hub): State<Arc<Hub>>, reviewer: Reviewer, paging: Paging) -> Outcome<Page<Review>> {
    reviews::list(&mut hub.db.read(), &reviewer, &paging).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewReview {
    app: AppId,
}

async fn open(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    JsonBody(NewReview { app }): JsonBody<NewReview>,
) -> Outcome<Created<Review>> {
    reviews::open(&hub, &authority, &app).await.map(Created)
}

async fn one(
    State(hub): State<Arc<Hub>>,
    reviewer: Reviewer,
    Path(id): Path<ReviewId>,
) -> Outcome<Json<Review>> {
    reviews::one(&mut hub.db.read(), &reviewer, id).await.map(Json)
}

async fn items(
    State(hub): State<Arc<Hub>>,
    reviewer: Reviewer,
    Path(id): Path<ReviewId>,
    paging: Paging,
) -> Outcome<Page<Item>> {
    let review = reviews::one(&mut hub.db.read(), &reviewer, id).await?;
    reviews::items(&mut hub.db.read(), &review, &paging).await
}

async fn decide(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ReviewId>,
    JsonBody(findings): JsonBody<Findings>,
) -> Outcome<Json<Review>> {
    reviews::decide(&hub, &authority, id, findings).await.map(Json)
}

async fn sign_off(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(id): Path<ReviewId>,
    JsonBody(MaybeReason { reason }): JsonBody<MaybeReason>,
) -> Outcome<Json<Review>> {
    reviews::sign_off(&hub, &authority, id, reason).await.map(Json)
}
