//! The hub's cookies: for its host alone, hidden from scripts, and not sent with other sites' forms.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use fieldpass_protocol::secret::Secret;

use super::origin::is_for_host;
use crate::fronts::hub::Hub;

pub struct Cookie {
    name: String,
    is_secure: bool,
}

impl Cookie {
    pub fn named(hub: &Hub, name: &str) -> Self {
        let is_secure = hub.issuer.is_https();
        Self { name: format!("{}fieldpass-{name}", if is_secure { "__Host-" } else { "" }), is_secure }
    }

    pub fn read(&self, headers: &HeaderMap) -> Option<Secret> {
        let cookies =
            headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&b| b == b';'));
        let mut values = cookies
            .filter_map(|cookie| cookie.trim_ascii().strip_prefix(self.name.as_bytes())?.strip_prefix(b"="));
        values.next().map(|value| String::from_utf8_lossy(value).into())
    }

    /// With no `max_age`, it ends when the browser closes.
    pub fn set(&self, mut response: Response, value: &str, max_age: Option<Duration>) -> Response {
        let age = max_age.map(|max_age| format!("; Max-Age={}", max_age.as_secs())).unwrap_or_default();
        let secure = if self.is_secure { "; Secure" } else { "" };
        if let Ok(line) = HeaderValue::try_from(format!(
            "{}={value}; Path=/{age}; HttpOnly; SameSite=Lax{secure}",
            self.name
        )) {
            response.headers_mut().append(header::SET_COOKIE, line);
        }
        response
    }

    pub fn clear(&self, response: Response) -> Response {
        self.set(response, "", Some(Duration::ZERO))
    }
}

/// Cookies belong to a host, whatever the port.
pub fn is_public_host(hub: &Hub, headers: &HeaderMap) -> bool {
    is_for_host(headers, &hub.issuer)
}
