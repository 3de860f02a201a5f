//! Which requests go first when the hub is overloaded.
//!
//! Urgent requests skip the queue for the database, and have connections of their own. So a request is urgent only if
//! its route takes access away, or tells an app of that, and its credential is one that the hub issued.

use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderMap, Method};
use fieldpass_protocol::secret::Secret;

use crate::access::tokens::service_tokens;
use crate::fronts::console;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::authorization;
use crate::platform::keys;

/// The routes whose callers retry by themselves. The token endpoint is not listed, because the console uses
/// it too. It calls `overload::check_queue_wait` itself, once it knows that the client is not the console.
const PROGRAM_ROUTES: [&str; 7] = [
    "/odata/",
    "/api/v1/device/",
    "/api/v1/apps/",
    "/api/v1/tokens/",
    "/api/v1/me/",
    "/oauth/userinfo",
    "/oauth/introspect",
];

/// A POST to one of these can take access away from one person, phone or token. `*` is any one part of a path.
///
/// Three more become urgent in their handlers, since only the body shows what they are or who sent them:
/// `/oauth/revoke`, the portal's sign-out, and a SCIM request that off-boards someone.
const REVOKING_PATHS: [&str; 20] = [
    "/api/v1/logout",
    "/api/v1/admin/api-tokens/*/revoke",
    "/api/v1/admin/apps/*/secret",
    "/api/v1/admin/apps/*/service-tokens/*/revoke",
    "/api/v1/admin/devices/*/revoke",
    "/api/v1/admin/grants/*/revoke",
    "/api/v1/admin/users/*/disable",
    "/api/v1/admin/users/*/overrides",
    "/api/v1/admin/users/*/grants",
    "/api/v1/admin/users/*/sign-out",
    "/api/v1/admin/users/*/transfer",
    "/console/admins",
    "/console/apps/*/people",
    "/console/apps/*/tokens",
    "/console/devices/*",
    "/console/operators",
    "/console/people/*",
    "/console/people/*/why",
    "/console/sign-out",
    "/console/tokens",
];
const REVOCATION_FEED: &str = "/api/v1/revocations";
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    /// It goes to the front of the queue for the database.
    Urgent,
    /// It asks how the hub is, so it is never turned away.
    Probe,
    /// It waits in the queue, and is turned away only to protect the hub's memory. A person is waiting, who
    /// may be an admin about to revoke something.
    Interactive,
    /// It is turned away first, because a program will retry it.
    Ordinary,
}

impl Priority {
    pub async fn of(hub: &Hub, request: &Parts) -> Self {
        match Self::of_route(&request.method, request.uri.path()) {
            Self::Urgent if !has_own_credential(hub, &request.headers).await => Self::Interactive,
            priority => priority,
        }
    }

    fn of_route(method: &Method, path: &str) -> Self {
        match path {
            "/healthz" | "/readyz" | "/metrics" => Self::Probe,
            REVOCATION_FEED => Self::Urgent,
            _ if method != Method::OPTIONS && PROGRAM_ROUTES.iter().any(|start| path.starts_with(start)) => {
                Self::Ordinary
            }
            _ if method == Method::POST && REVOKING_PATHS.iter().any(|pattern| matches(pattern, path)) => {
                Self::Urgent
            }
            _ => Self::Interactive,
        }
    }
}

pub fn is_admins_change(request: &Parts) -> bool {
    let path = request.uri.path();
    request.method != Method::GET
        && ["/api/v1/admin/", "/console", "/scim/"].iter().any(|start| path.starts_with(start))
}

fn matches(pattern: &str, path: &str) -> bool {
    let mut parts = path.split('/');
    let has_each_part =
        pattern.split('/').all(|wanted| parts.next().is_some_and(|part| wanted == "*" || wanted == part));
    has_each_part && parts.next().is_none()
}

/// It may have been revoked. The route checks that.
async fn has_own_credential(hub: &Hub, headers: &HeaderMap) -> bool {
    let Some((_, token)) = authorization(headers) else {
        return console::session::id(hub, headers).is_some();
    };
    let secret = Secret::from(token);
    hub.access.token_secrets.has_matched(&secret)
        || keys::is_unexpired_own_jwt(&hub.keys, token)
        || (token.starts_with(service_tokens::PREFIX) && is_stored_service_token(hub, &secret).await)
}

/// An app may come to this node for the first time while it is overloaded. Only the database knows its token, so one
/// such lookup at a time skips the queue.
async fn is_stored_service_token(hub: &Hub, token: &Secret) -> bool {
    let look_up = async {
        let _turn = hub.token_lookup.lock().await;
        service_tokens::is_stored(hub, token).await
    };
    tokio::time::timeout(LOOKUP_TIMEOUT, look_up).await.unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use super::Priority::{Interactive, Ordinary, Probe, Urgent};
    use super::*;

    #[test]
    fn ending_access_goes_first_then_people_then_programs() {
        for (method, path, expected) in [
            (Method::GET, "/readyz", Probe),
            (Method::GET, "/api/v1/revocations", Urgent),
            (Method::POST, "/api/v1/admin/devices/7/revoke", Urgent),
            (Method::POST, "/api/v1/admin/users/7/disable", Urgent),
            (Method::POST, "/console/people/7", Urgent),
            (Method::GET, "/console/people/7", Interactive),
            (Method::POST, "/console/people", Interactive),
            (Method::POST, "/console/import", Interactive),
            (Method::POST, "/console/chart/publish", Interactive),
            (Method::POST, "/api/v1/admin/imports/users", Interactive),
            (Method::POST, "/api/v1/admin/chart", Interactive),
            (Method::POST, "/api/v1/admin/devices/7/revoke/more", Interactive),
            (Method::PATCH, "/scim/v2/Groups/7", Interactive),
            (Method::GET, "/api/v1/admin/devices", Interactive),
            (Method::POST, "/oauth/token", Interactive),
            (Method::OPTIONS, "/api/v1/device/sync", Interactive),
            (Method::GET, "", Interactive),
            (Method::POST, "/api/v1/device/sync", Ordinary),
            (Method::GET, "/api/v1/apps/field/captures", Ordinary),
            (Method::POST, "/oauth/introspect", Ordinary),
        ] {
            assert_eq!(Priority::of_route(&method, path), expected, "{method} {path}");
        }
    }
}
