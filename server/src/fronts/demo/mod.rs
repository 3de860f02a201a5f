//! The demo: the real hub with sample data, a built-in identity provider, and a page to start from.

mod forms;
mod outbox;
mod provider;
pub mod sample;
mod seed;
mod tour;

use std::net::SocketAddr;

use fieldpass_protocol::address::HubAddress;

pub use self::provider::add_providers;
pub use self::seed::seed;
use crate::base::start_error::StartError;
use crate::fronts::hub::Routes;

pub fn routes() -> Routes {
    tour::routes().merge(provider::routes()).route("/demo/mail", axum::routing::get(outbox::show))
}

/// The demo's provider signs in whoever asks, so nobody else may be able to ask.
pub fn check_loopback(listen: SocketAddr, public_url: Option<&HubAddress>) -> Result<(), StartError> {
    if listen.ip().is_loopback() && public_url.is_none_or(HubAddress::is_loopback) {
        return Ok(());
    }
    Err(StartError::Refused(
        "the demo lets anyone sign in as anyone, so --listen and --public-url must be on loopback, such as 127.0.0.1".into(),
    ))
}
