//! Routes for requests: an admin's, a person's through an app, and an app's own.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use fieldpass_protocol::ids::AppId;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::access::apps;
use crate::access::grants::Grant;
use crate::access::tokens::service_tokens::Service;
use crate::directory::people::User;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, MaybeReason, Path, Query, WithReason};
use crate::fronts::web::openapi::{Api, Created, Input, Notes};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::authority::{Admin, forbidden};
use crate::platform::messages::{self, Received};
use crate::platform::paging::{Page, Paging, Patience};
use crate::sign_in::oauth::bearer;
use crate::workflows::approvals::asking::{self, Ask};
use crate::workflows::approvals::chains::{self, Submission};
use crate::workflows::approvals::list::{self, Filter};
use crate::workflows::approvals::{Decider, Request, RequestId, Status, deciding};
use crate::workflows::governance::emergency::{self, Emergency};

pub fn api() -> Api {
    Api::default()
        .get("/admin/requests", "List the requests that you have a part in, newest first", all::<true>)
        .get("/admin/requests/{id}", "Read a request", one::<true>)
        .post("/admin/requests/{id}/approve", "Approve the step that waits for you", approve::<true>)
        .post("/admin/requests/{id}/reject", "Reject a request that waits for you", reject::<true>)
        .post("/admin/requests/{id}/withdraw", "Withdraw a request", withdraw::<true>)
        .get("/admin/notices", "Your latest notices, newest first", notices)
        .post("/apps/{app}/requests", "Submit one of the app's own requests to a chain of approvers", submit)
        .get("/apps/{app}/requests", "List the app's own requests, newest first", of_app)
        .get("/apps/{app}/requests/{id}", "Read a request's outcome, or wait for it", outcome)
}

/// An app's pages may call these.
pub fn app_routes() -> Api {
    Api::default()
        .get("/me/requests", "List your requests in this app, or those that wait for you", all::<false>)
        .post("/me/requests", "Ask for a role in this app, for yourself or your staff", ask)
        .get("/me/requests/{id}", "Read a request", one::<false>)
        .post("/me/requests/{id}/approve", "Approve the step that waits for you", approve::<false>)
        .post("/me/requests/{id}/reject", "Reject a request that waits for you", reject::<false>)
        .post("/me/requests/{id}/withdraw", "Withdraw a request of yours", withdraw::<false>)
        .post("/me/emergency", "Take this app's emergency role for a while", take_emergency)
}

/// With a token for the console, or else for any app. The console's reaches every app.
struct Caller<const IS_ADMIN: bool>(Decider, User);

impl<const IS_ADMIN: bool> FromRequestParts<Arc<Hub>> for Caller<IS_ADMIN> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> Outcome<Self> {
        let signed_in = bearer::authenticate(hub, parts, IS_ADMIN.then(apps::console_id).as_ref()).await?;
        let (origin, user) = (Origin::of(parts, &hub.trusted_proxies), signed_in.access.user.clone());
        let admin = match IS_ADMIN {
            true => Some(Admin::signed_in(hub, &signed_in, origin.clone()).await?),
            false => None,
        };
        let decider = Decider {
            admin,
            actor: user.actor(origin, hub.now()),
            person: user.clone().into(),
            only: (!signed_in.app.is_console()).then_some(signed_in.app.id),
            has_mfa: signed_in.session.assurance.has_mfa(),
        };
        Ok(Self(decider, user))
    }
}

impl<const IS_ADMIN: bool> Input for Caller<IS_ADMIN> {
    fn describe(notes: &mut Notes<'_>) {
        if IS_ADMIN {
            notes.needs(&["console"], "any hub role")
        } else {
            notes.needs(&["person"], "a person's token")
        }
    }
}

impl Caller<false> {
    fn must_be_in(&self, app: &AppId) -> Outcome<()> {
        match self.0.only.as_ref().filter(|own| *own != app) {
            Some(own) => Err(forbidden(format!(
                "This token is for {own}. Ask for {app} on your own page, at /me/access."
            ))),
            None => Ok(()),
        }
    }
}

async fn all<const A: bool>(
    State(hub): State<Arc<Hub>>,
    caller: Caller<A>,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Request>> {
    list::list(&hub, &mut hub.db.read(), &caller.0, &filter, &paging).await
}

async fn one<const A: bool>(
    State(hub): State<Arc<Hub>>,
    caller: Caller<A>,
    Path(id): Path<RequestId>,
) -> Outcome<Json<Request>> {
    list::one(&hub, &mut hub.db.read(), &caller.0, id).await.map(Json)
}

async fn approve<const A: bool>(
    State(hub): State<Arc<Hub>>,
    caller: Caller<A>,
    Path(id): Path<RequestId>,
    JsonBody(MaybeReason { reason }): JsonBody<MaybeReason>,
) -> Outcome<Json<Request>> {
    deciding::decide(&hub, &caller.0, id, true, reason).await.map(Json)
}

async fn reject<const A: bool>(
    State(hub): State<Arc<Hub>>,
    caller: Caller<A>,
    Path(id): Path<RequestId>,
    JsonBody(WithReason { reason }): JsonBody<WithReason>,
) -> Outcome<Json<Request>> {
    deciding::decide(&hub, &caller.0, id, false, Some(reason)).await.map(Json)
}

async fn withdraw<const A: bool>(
    State(hub): State<Arc<Hub>>,
    caller: Caller<A>,
    Path(id): Path<RequestId>,
) -> Outcome<Json<Request>> {
    deciding::withdraw(&hub, &caller.0, id).await.map(Json)
}

async fn notices(State(hub): State<Arc<Hub>>, caller: Caller<true>) -> Outcome<Page<Received>> {
    Ok(Page::whole(messages::of(&mut hub.db.read(), caller.1.id).await?))
}

async fn ask(
    State(hub): State<Arc<Hub>>,
    caller: Caller<false>,
    JsonBody(ask): JsonBody<Ask>,
) -> Outcome<Created<Request>> {
    caller.must_be_in(&ask.app)?;
    asking::ask(&hub, &caller.0.actor, &caller.1, ask).await.map(Created)
}

async fn take_emergency(
    State(hub): State<Arc<Hub>>,
    caller: Caller<false>,
    JsonBody(asked): JsonBody<Emergency>,
) -> Outcome<Created<Vec<Grant>>> {
    caller.must_be_in(&asked.app)?;
    emergency::take(&hub, &caller.0.actor, &caller.1, asked).await.map(Created)
}

async fn submit(
    State(hub): State<Arc<Hub>>,
    service: Service,
    origin: Origin,
    Path(app): Path<AppId>,
    JsonBody(submission): JsonBody<Submission>,
) -> Outcome<Created<Request>> {
    service.must_be(&app)?;
    chains::submit(&hub, &service, origin, submission).await.map(Created)
}

#[derive(Deserialize, JsonSchema)]
struct With {
    status: Option<Status>,
}

async fn of_app(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path(app): Path<AppId>,
    paging: Paging,
    Query(With { status }): Query<With>,
) -> Outcome<Page<Request>> {
    service.must_be(&app)?;
    chains::of_app(&hub, &service, status, &paging).await
}

async fn outcome(
    State(hub): State<Arc<Hub>>,
    service: Service,
    Path((app, id)): Path<(AppId, RequestId)>,
    Query(patience): Query<Patience>,
) -> Outcome<Json<Request>> {
    service.must_be(&app)?;
    chains::outcome(&hub, &service, id, patience.deadline()).await.map(Json)
}
