//! The style sheets and the scripts, which are inside the binary.

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use fieldpass_protocol::encoding::Digest;

use crate::fronts::hub::Routes;
use crate::fronts::web::caching;

const CSS: &str = "text/css; charset=utf-8";

const ASSETS: [(&str, &str, &str); 4] = [
    ("hub.css", CSS, include_str!("../../../assets/hub.css")),
    (
        "console.css",
        CSS,
        concat!(
            include_str!("../../../assets/console/frame.css"),
            include_str!("../../../assets/console/forms.css"),
            include_str!("../../../assets/console/parts.css"),
            include_str!("../../../assets/console/records.css")
        ),
    ),
    ("passkey.js", "text/javascript; charset=utf-8", include_str!("../../../assets/passkey.js")),
    ("console.js", "text/javascript; charset=utf-8", include_str!("../../../assets/console/console.js")),
];

/// A browser checks its copy each time, so an upgrade never pairs new pages with old assets.
pub fn routes() -> Routes {
    ASSETS.into_iter().fold(Routes::new(), |routes, (name, media_type, content)| {
        let etag = format!("\"{}\"", Digest::of(content.as_bytes()));
        let serve = async move |request_headers: HeaderMap| {
            let is_cached = request_headers.get(header::IF_NONE_MATCH).is_some_and(|known| known == &etag);
            let (status, body) =
                if is_cached { (StatusCode::NOT_MODIFIED, "") } else { (StatusCode::OK, content) };
            let headers = [
                (header::CONTENT_TYPE, media_type),
                (header::CACHE_CONTROL, caching::REVALIDATE),
                (header::ETAG, &etag),
            ];
            (status, headers, body).into_response()
        };
        routes.route(&format!("/assets/{name}"), get(serve))
    })
}
