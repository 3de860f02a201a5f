//! The cookie that names a browser's sign-in to the hub.

use axum::http::HeaderMap;

use super::cookie::Cookie;
use crate::base::db::{Conn, DbResult};
use crate::fronts::hub::Hub;
use crate::sign_in::browsers::{self, HubSignIn};

pub fn cookie(hub: &Hub) -> Cookie {
    Cookie::named(hub, "sign-in")
}

/// The sign-in that the request's cookie names. It may have lapsed.
pub async fn of_browser(hub: &Hub, conn: &mut Conn, headers: &HeaderMap) -> DbResult<Option<HubSignIn>> {
    match cookie(hub).read(headers) {
        Some(secret) => browsers::with_cookie(conn, &secret).await,
        None => Ok(None),
    }
}
