//! Sign-in in the browser: from an app's authorization request to the code that goes back to it.
//!
//! ```text
//! authorize -> [picker -> provider -> callback] -> gate -> [terms] -> [confirmation] -> code
//! ```
//!
//! A browser that is signed in to the hub skips the provider. The flow travels with the browser as a
//! sealed ticket, so nothing is stored for someone who has not proved who they are, and any node can
//! take any step. No step needs JavaScript.

mod authorize;
mod finish;
mod flow;
mod provider;
mod refusal;
mod start;

use axum::routing::{get, post};
use fieldpass_protocol::address;

pub use self::start::{for_the_console, for_the_portal};
use crate::web::router::Routes;

const CONTINUE: &str = "/api/v1/auth/continue";

pub fn routes() -> Routes {
    Routes::new()
        .route(address::AUTHORIZE, get(authorize::authorize).post(authorize::authorize))
        .route("/login", get(authorize::login))
        .route("/api/v1/login", get(authorize::login))
        .route(CONTINUE, get(start::take_up))
        .route("/api/v1/auth/{provider}/redirect", get(provider::chosen).post(provider::chosen))
        .route("/api/v1/auth/{provider}/callback", get(provider::callback))
        .route("/api/v1/legal/accept", post(finish::accept_terms))
        .route("/api/v1/auth/confirm", post(finish::confirm))
}
