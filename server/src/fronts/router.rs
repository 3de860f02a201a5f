//! Every route.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Redirect;
use axum::routing::get;
use axum::{Json, Router, middleware};
use fieldpass_protocol::problem::Code;
use serde_json::Value;

use crate::access::revocations;
use crate::directory::{groups, plants};
use crate::field::{attachments, documents, sync};
use crate::fronts::api::{
    approvals, apps, audit, captures, devices, governance, grants, import, org_chart, orgs, people, policies,
    terms,
};
use crate::fronts::hub::{Hub, Mode};
use crate::fronts::middleware::around;
use crate::fronts::web::openapi::Api;
use crate::fronts::web::problem::Problem;
use crate::fronts::web::{assets, cors};
use crate::fronts::{console, demo, health, operator_app, portal, scim, sign_in};
use crate::platform::authority::Admin;
use crate::sign_in::{browsers, oauth};
use crate::workflows::dashboard;

pub type Routes = Router<Arc<Hub>>;

/// All that the OpenAPI document describes.
pub fn api() -> Api {
    without_cors().merge(approvals::app_routes())
}

fn without_cors() -> Api {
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
        org_chart::api,
        policies::api,
        oauth::api,
        orgs::api,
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
        .merge(browsers::app_routes())
        .merge(approvals::app_routes().routes)
        .merge(attachments::routes())
        .merge(devices::app_routes())
        .merge(sync::routes())
        .method_not_allowed_fallback(wrong_method);
    let routes = front
        .merge(health::routes())
        .merge(assets::routes())
        .merge(without_cors().routes)
        .merge(scim::routes())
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
        .merge(browsers::routes())
        .merge(sign_in::routes())
        .fallback(async || Problem::not_found("route"))
        .method_not_allowed_fallback(wrong_method);
    let routes = match hub.operator_app {
        Some(_) => routes.layer(middleware::from_fn_with_state(hub.clone(), operator_app::serve)),
        None => routes,
    };
    routes.layer(middleware::from_fn_with_state(hub.clone(), around)).with_state(hub)
}

async fn wrong_method() -> Problem {
    Problem::new(Code::MethodNotAllowed, "This route takes another method.")
}
