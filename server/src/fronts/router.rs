//! Joins every front's routes into one router, with their middleware.

use std::sync::Arc;

use axum::response::Redirect;
use axum::routing::get;
use axum::{Router, middleware};
use fieldpass_protocol::problem::Code;

use crate::base::settings::Mode;
use crate::fronts::api::{self, approvals};
use crate::fronts::hub::{Hub, Routes};
use crate::fronts::middleware::wrap_request;
use crate::fronts::web::{assets, cors};
use crate::fronts::{
    agents, console, demo, end_session, enrol_page, health, oauth, odata, operator_app, portal, scim, sign_in,
};
use crate::platform::error::OpError;
use crate::platform::pages;

pub fn router(hub: Arc<Hub>) -> Router {
    let front = match hub.mode {
        Mode::Demo => demo::routes(),
        Mode::Real => Routes::new().route("/", get(async || Redirect::to(pages::PORTAL))),
    };
    // A CORS preflight uses a method that these routes lack, so the CORS layer must wrap their fallback too.
    let for_apps = oauth::app_routes()
        .merge(end_session::app_routes())
        .merge(approvals::app_routes().routes)
        .merge(agents::routes())
        .method_not_allowed_fallback(wrong_method);
    let routes = front
        .merge(health::routes())
        .merge(assets::routes())
        .merge(api::without_cors().routes)
        .merge(scim::routes())
        .merge(odata::routes())
        .merge(console::routes())
        .merge(enrol_page::routes())
        .merge(
            oauth::public_routes()
                .method_not_allowed_fallback(wrong_method)
                .layer(middleware::from_fn(cors::any_origin)),
        )
        .merge(for_apps.layer(middleware::from_fn_with_state(hub.clone(), cors::app_origins)))
        .merge(oauth::backend_routes())
        .merge(portal::routes(&hub))
        .merge(end_session::routes())
        .merge(sign_in::routes(&hub))
        .fallback(async || OpError::not_found("route"))
        .method_not_allowed_fallback(wrong_method);
    let routes = match hub.operator_app {
        Some(_) => routes.layer(middleware::from_fn_with_state(hub.clone(), operator_app::serve)),
        None => routes,
    };
    routes.layer(middleware::from_fn_with_state(hub.clone(), wrap_request)).with_state(hub)
}

async fn wrong_method() -> OpError {
    OpError::new(Code::MethodNotAllowed, "This route takes another method.")
}
