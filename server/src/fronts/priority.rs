//! Which routes go first when the hub is overloaded.

use axum::http::Method;

/// Their callers come back by themselves. So do the token endpoint's, which asks [`check_queue_wait`] itself once it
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
pub enum Priority {
    /// It goes ahead of the line for the database.
    Urgent,
    /// It waits in line, and is turned away only to save the hub's memory: a person is waiting, perhaps an admin on the way to a revocation.
    Patient,
    Ordinary,
}

impl Priority {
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
