//! Which routes go first when the hub is overloaded.

use axum::http::Method;

/// The routes whose callers retry by themselves. The token endpoint is not listed, because the console uses
/// it too. It calls `overload::check_queue_wait` itself, once it knows that the client is not the console.
const PROGRAM_ROUTES: [&str; 6] = [
    "/api/v1/device/",
    "/api/v1/apps/",
    "/api/v1/tokens/",
    "/api/v1/me/",
    "/oauth/userinfo",
    "/oauth/introspect",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    /// It goes to the front of the queue for the database.
    Urgent,
    /// It waits in the queue, and is turned away only to protect the hub's memory. A person is waiting, who
    /// may be an admin about to revoke something.
    Interactive,
    /// It is turned away first, because a program will retry it.
    Ordinary,
}

impl Priority {
    /// `route` is the path's pattern.
    pub fn of(method: &Method, route: &str) -> Self {
        let is_admin_route = route.starts_with("/api/v1/admin/")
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
            _ if is_admin_route && method != Method::GET => Self::Urgent,
            _ if method != Method::OPTIONS && PROGRAM_ROUTES.iter().any(|start| route.starts_with(start)) => {
                Self::Ordinary
            }
            _ => Self::Interactive,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Priority::{Interactive, Ordinary, Urgent};
    use super::*;

    #[test]
    fn ending_access_goes_first_then_people_then_programs() {
        for (method, route, expected) in [
            (Method::GET, "/readyz", Urgent),
            (Method::GET, "/api/v1/revocations", Urgent),
            (Method::POST, "/oauth/revoke", Urgent),
            (Method::POST, "/me/sign-out", Urgent),
            (Method::POST, "/api/v1/admin/devices/{id}/revoke", Urgent),
            (Method::POST, "/console/{*page}", Urgent),
            (Method::PATCH, "/scim/v2/{*rest}", Urgent),
            (Method::GET, "/api/v1/admin/devices", Interactive),
            (Method::GET, "/console", Interactive),
            (Method::POST, "/oauth/token", Interactive),
            (Method::OPTIONS, "/api/v1/device/sync", Interactive),
            (Method::GET, "", Interactive),
            (Method::POST, "/api/v1/device/sync", Ordinary),
            (Method::GET, "/api/v1/apps/{app}/captures", Ordinary),
            (Method::POST, "/oauth/introspect", Ordinary),
        ] {
            assert_eq!(Priority::of(&method, route), expected, "{method} {route}");
        }
    }
}
