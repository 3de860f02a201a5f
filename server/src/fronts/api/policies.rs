//! Routes for policies and decisions.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::policy::{Book, Decision};
use serde_json::{Map, Value, json};

use crate::access::policies::decisions::{self, Asked, DryRun};
use crate::access::policies::{self, Accepted};
use crate::access::tokens::service_tokens::Service;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path, parse_json};
use crate::fronts::web::openapi::{Api, Input, Notes};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::authority::AppAuthority;

pub fn api() -> Api {
    Api::default()
        .get("/admin/apps/{app}/policies", "Read an app's policies", read)
        .put("/admin/apps/{app}/policies", "Validate and save an app's policies", save)
        .post(
            "/admin/apps/{app}/policies/dry-run",
            "Put a question to the saved policies, or to others, and record nothing",
            dry_run,
        )
        .post("/apps/{app}/decisions", "Ask whether a person may do something", decide)
}

async fn read(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(app): Path<AppId>,
) -> Outcome<Json<Book>> {
    policies::read(&mut hub.db.read(), &authority, &app).await.map(Json)
}

/// Agents skip fields that they do not know. From an admin, a misspelt `text` would remove every policy.
struct Strict(Book);

impl<S: Sync> axum::extract::FromRequest<S> for Strict {
    type Rejection = Problem;

    async fn from_request(request: axum::extract::Request, state: &S) -> Outcome<Self> {
        let (JsonBody::<Map<String, Value>>(written), known) =
            (JsonBody::from_request(request, state).await?, json!(Book::default()));
        match written.keys().find(|field| known.get(field).is_none()) {
            Some(field) => {
                Err(Problem::invalid(format!("The JSON body is not valid: unknown field `{field}`.")))
            }
            None if !written.contains_key("text") => Err(Problem::invalid("Send text, even if it is empty.")),
            None => parse_json(json!(written).to_string().as_bytes()).map(Self),
        }
    }
}

impl Input for Strict {
    fn describe(notes: &mut Notes<'_>) {
        JsonBody::<Book>::describe(notes);
    }
}

async fn save(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(app): Path<AppId>,
    Strict(book): Strict,
) -> Outcome<Json<Accepted>> {
    policies::save(&hub, &authority, &app, book).await.map(Json)
}

async fn dry_run(
    State(hub): State<Arc<Hub>>,
    authority: AppAuthority,
    Path(app): Path<AppId>,
    JsonBody(run): JsonBody<DryRun>,
) -> Outcome<Json<Decision>> {
    decisions::dry_run(&hub, &authority, &app, run).await.map(Json)
}

async fn decide(
    State(hub): State<Arc<Hub>>,
    service: Service,
    origin: Origin,
    Path(app): Path<AppId>,
    JsonBody(asked): JsonBody<Asked>,
) -> Outcome<Json<Decision>> {
    service.must_be(&app)?;
    decisions::decide(&hub, &service, origin, asked).await.map(Json)
}
