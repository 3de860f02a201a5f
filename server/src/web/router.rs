//! Every route, and what is done around each request.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Json, Router};
use fieldpass_protocol::dpop;
use fieldpass_protocol::problem::Code;
use serde_json::Value;

use super::api::Api;
use super::problem::{Outcome, Problem};
use super::{assets, cors};
use crate::access::authority::Admin;
use crate::db::sql;
use crate::hub::{Hub, Mode};
use crate::{
    access, apps, attachments, audit, captures, console, dashboard, demo, devices, documents, import, oauth,
    operator_app, people, plants, portal, revocations, sign_in, sso, sync, terms,
};

pub type Routes = Router<Arc<Hub>>;

pub fn api() -> Api {
    let features = [
        access::api,
        apps::api,
        audit::api,
        captures::api,
        dashboard::api,
        devices::api,
        documents::api,
        import::api,
        oauth::api,
        people::api,
        plants::api,
        revocations::api,
        terms::api,
    ];
    features.into_iter().fold(Api::default(), |all, feature| all.merge(feature())).get(
        "/openapi.json",
        "This document",
        openapi,
    )
}

async fn openapi(State(hub): State<Arc<Hub>>, _: Admin) -> Json<Value> {
    Json(api().document(&hub))
}

pub fn router(hub: Arc<Hub>) -> Router {
    let front = match hub.mode {
        Mode::Demo => demo::routes(),
        Mode::Real => Routes::new().route("/", get(async || Redirect::to(portal::PAGE))),
    };
    // A preflight is a method that these routes lack, so their layer must cover that answer too.
    let for_apps = oauth::app_routes()
        .merge(sso::app_routes())
        .merge(attachments::routes())
        .merge(devices::app_routes())
        .merge(sync::routes())
        .method_not_allowed_fallback(wrong_method);
    front
        .route("/readyz", get(ready))
        .merge(assets::routes())
        .merge(api().routes)
        .merge(console::routes())
        .merge(devices::routes())
        .merge(
            oauth::public_routes()
                .method_not_allowed_fallback(wrong_method)
                .layer(middleware::from_fn(cors::any_origin)),
        )
        .merge(for_apps.layer(middleware::from_fn_with_state(hub.clone(), cors::app_origins)))
        .merge(oauth::backend_routes())
        .merge(portal::routes())
        .merge(sso::routes())
        .merge(sign_in::routes())
        .fallback(async || Problem::not_found("route"))
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(hub.clone(), operator_app::serve))
        .layer(middleware::from_fn_with_state(hub.clone(), around))
        .with_state(hub)
}

async fn wrong_method() -> Problem {
    Problem::new(Code::MethodNotAllowed, "This route takes another method.")
}

async fn ready(State(hub): State<Arc<Hub>>) -> Outcome<&'static str> {
    sql!("SELECT COUNT(*) FROM migrations").one::<(i64,)>(&mut hub.db.read()).await?;
    Ok("ready\n")
}

async fn around(State(hub): State<Arc<Hub>>, request: Request, next: Next) -> Response {
    let has_proof = request.headers().contains_key(dpop::HEADER);
    // Only the path is logged: a query can hold a code.
    let line = tracing::enabled!(tracing::Level::DEBUG)
        .then(|| format!("{} {}", request.method(), request.uri().path()));
    // In a task of its own, an operation runs to its end even if the link drops half-way.
    let mut response = tokio::spawn(next.run(request)).await.map_err(Problem::internal).into_response();
    if let Some(line) = line {
        tracing::debug!("{line} {}", response.status().as_u16());
    }

    let headers = response.headers_mut();
    if has_proof {
        headers.insert(dpop::NONCE_HEADER, oauth::dpop::nonce_header(&hub));
    }
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if headers.get(header::CONTENT_TYPE).is_some_and(|media| media.as_bytes().starts_with(b"text/html")) {
        // No form-action: browsers apply it to the redirects after a form, which lead to apps.
        let policy =
            "default-src 'none'; style-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
        headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(policy));
        headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    }
    response
}
