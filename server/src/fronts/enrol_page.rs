//! The page that an enrolment link opens.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use fieldpass_protocol::address;

use crate::fronts::hub::{Hub, Routes};
use crate::fronts::web::html::{redirect, render};

pub fn routes() -> Routes {
    Routes::new().route(address::ENROLL_PAGE, get(open_link))
}

/// Opening a link spends nothing. The hub never sees its fragment, which the browser keeps over a redirect.
async fn open_link(State(hub): State<Arc<Hub>>) -> Response {
    hub.operator_app.as_ref().map_or_else(|| render(&EnrollPage), |app| redirect(&app.page()))
}

#[derive(Template)]
#[template(path = "enroll.html")]
struct EnrollPage;
