//! When the database cannot keep up, the hub turns new work away at the door, so that what it takes is quick
//! and a revocation still gets through. Agents keep their work and come back.

use std::time::Duration;

use axum::http::Method;
use fieldpass_protocol::problem::Code;

use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};

/// Bounds the memory of waiting requests, however briefly they have waited.
const MOST_WAITING: usize = 2048;

/// Their callers come back by themselves. So do the token endpoint's, which asks [`must_have_room`] itself once it
/// knows that the client is not the console.
const FOR_PROGRAMS: [&str; 6] = [
    "/api/v1/device/",
    "/api/v1/apps/",
    "/api/v1/tokens/",
    "/api/v1/me/",
    "/oauth/userinfo",
    "/oauth/introspect",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    /// It goes ahead of the line for the database.
    Urgent,
    /// It waits in line, and is turned away only to save the hub's memory: a person is waiting, perhaps an admin on the way to a revocation.
    Patient,
    Ordinary,
}

impl Class {
    /// `route` is the path's pattern.
    pub fn of(method: &Method, route: &str) -> Self {
        let is_admins = route.starts_with("/api/v1/admin/")
            || route.starts_with("/console")
            || route.starts_with("/scim/");
        match route {
            "/healthz"
            | "/readyz"
            | "/metrics"
            | "/api/v1/revocations"
            | "/oauth/revoke"
            | "/api/v1/logout"
            | "/me/sign-out" => Self::Urgent,
            _ if is_admins && method != Method::GET => Self::Urgent,
            _ if method != Method::OPTIONS && FOR_PROGRAMS.iter().any(|start| route.starts_with(start)) => {
                Self::Ordinary
            }
            _ => Self::Patient,
        }
    }
}

pub fn must_have_room(hub: &Hub) -> Outcome<()> {
    refuse_beyond(hub, MOST_WAITING, hub.rates.settings.overload_after())
}

pub fn must_have_standing_room(hub: &Hub) -> Outcome<()> {
    refuse_beyond(hub, 2 * MOST_WAITING, Duration::MAX)
}

/// For an address that keeps failing, which is the first to be turned away.
pub fn must_be_idle(hub: &Hub) -> Outcome<()> {
    refuse_beyond(hub, MOST_WAITING, hub.rates.settings.overload_after() / 10)
}

fn refuse_beyond(hub: &Hub, most: usize, longest: Duration) -> Outcome<()> {
    let (waiting, waited) = hub.db.waiting.look();
    if waiting < most && waited <= longest {
        return Ok(());
    }
    Err(Problem::new(Code::Overloaded, "The hub is too busy just now. Try again shortly."))
}
