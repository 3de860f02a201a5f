//! The JSON API under `/api/v1`, with one file for each feature. A handler reads the request, calls one operation
//! and wraps its result.

mod api_tokens;
pub mod approvals;
pub mod apps;
pub mod audit;
pub mod captures;
mod dashboard;
pub mod devices;
pub mod documents;
pub mod governance;
pub mod grants;
mod groups;
pub mod import;
mod mail;
pub mod org_chart;
pub mod orgs;
pub mod people;
mod plants;
pub mod policies;
mod records;
pub mod revocations;
pub mod terms;
mod webhooks;

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde_json::Value;

use crate::fronts::hub::Hub;
use crate::fronts::oauth;
use crate::fronts::web::openapi::Api;
use crate::platform::authority::Admin;

/// Every route that the OpenAPI document describes.
pub fn api() -> Api {
    without_cors().merge(approvals::app_routes())
}

pub fn without_cors() -> Api {
    let features = [
        grants::api,
        approvals::api,
        apps::api,
        audit::api,
        captures::api,
        dashboard::api,
        devices::api,
        documents::api,
        governance::api,
        groups::api,
        import::api,
        mail::api,
        org_chart::api,
        policies::api,
        oauth::api,
        orgs::api,
        people::api,
        plants::api,
        records::api,
        revocations::api,
        terms::api,
        webhooks::api,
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
