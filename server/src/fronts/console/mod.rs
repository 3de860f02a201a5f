//! The console: pages over the same operations as the JSON API, which check the admin's authority themselves.
//!
//! A page posts its forms to its own address. If the operation succeeds, the browser is sent on with a
//! message. If it is refused, the page is drawn again with the cause and with what was typed.

mod answers;
mod audit_text;
mod charts;
mod context;
mod dispatch;
pub mod form;
pub mod names;
mod pages;
mod plot;
mod refusal;
mod roles_form;
mod rules_form;
pub mod session;
pub mod show;

use axum::routing::{any, get};

use crate::fronts::hub::Routes;

pub const HOME: &str = "/console";

pub fn routes() -> Routes {
    let pages = pages::routes();
    let serve = any(async move |hub, request| dispatch::serve(hub, pages.clone(), request).await);
    Routes::new()
        .route(HOME, serve.clone())
        .route("/console/", get(async || axum::response::Redirect::to(HOME)))
        .route("/console/{*page}", serve)
        .route("/console/sign-in", get(session::sign_in))
        .route("/console/step-up", get(session::step_up))
        .route(session::CONFIRMED, get(session::confirmed))
}
