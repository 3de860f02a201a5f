//! Sends one of the operator app's files.

use std::path::Path;

use axum::Json;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::problem::Code;
use serde_json::json;

use crate::fronts::web::caching;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

pub const INDEX: &str = "index.html";

pub async fn send(
    platform: &Platform,
    folder: &Path,
    name: &str,
    method: &Method,
    request_headers: &HeaderMap,
) -> OpResult<Response> {
    if method != Method::GET && method != Method::HEAD {
        return Err(OpError::new(Code::MethodNotAllowed, "This route takes another method."));
    }
    let former = platform.former_addresses.served();
    if name == "hub.json" {
        let mut addresses = json!({ "hub": platform.issuer });
        if let Some(addresses) = addresses.as_object_mut().filter(|_| !former.is_empty()) {
            addresses.insert("former".into(), json!(former));
        }
        return Ok(([(header::CACHE_CONTROL, caching::REVALIDATE)], Json(addresses)).into_response());
    }
    let name = if name.is_empty() { INDEX } else { name };
    let media_type = media_type(name)
        .filter(|_| name.split('/').all(is_safe_segment))
        .ok_or_else(|| OpError::not_found("file"))?;
    let plain = folder.join(name);
    let gzipped = accepts_gzip(request_headers).then(|| folder.join(format!("{name}.gz")));
    let read = move || match gzipped.and_then(|gzipped| std::fs::read(gzipped).ok()) {
        Some(content) => Some((content, true)),
        None => Some((std::fs::read(plain).ok()?, false)),
    };
    let (content, is_gzipped) = tokio::task::spawn_blocking(read)
        .await
        .map_err(OpError::internal)?
        .ok_or_else(|| OpError::not_found("file"))?;

    let etag = format!("\"{}\"", Digest::of(&content));
    let hub: Vec<&str> = std::iter::once(&platform.issuer).chain(former).map(HubAddress::as_str).collect();
    let hub = hub.join(" ");
    // A service worker takes its policy from its own script, so every file carries it.
    let policy = format!(
        "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; style-src 'self'; img-src 'self' blob: data:; \
         media-src 'self' blob:; connect-src 'self' {hub}; worker-src 'self'; manifest-src 'self'; base-uri 'none'; \
         frame-ancestors 'none'"
    );
    let headers = [
        (header::CONTENT_TYPE, media_type),
        // The build names each of these after its content.
        (
            header::CACHE_CONTROL,
            if name.starts_with("assets/") { caching::IMMUTABLE } else { caching::REVALIDATE },
        ),
        (header::ETAG, &etag),
        (header::VARY, "Accept-Encoding"),
        (header::CONTENT_SECURITY_POLICY, &policy),
    ];
    if request_headers.get(header::IF_NONE_MATCH).is_some_and(|known| known == &etag) {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    let mut response = (headers, content).into_response();
    if is_gzipped {
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    Ok(response)
}

/// Refuses hidden files, and anything that could leave the folder on any operating system.
fn is_safe_segment(segment: &str) -> bool {
    !segment.is_empty()
        && !segment.starts_with('.')
        && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
}

fn media_type(name: &str) -> Option<&'static str> {
    Some(match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "txt" => "text/plain; charset=utf-8",
        "json" | "map" => "application/json",
        "webmanifest" => "application/manifest+json",
        "wasm" => "application/wasm",
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "ico" => "image/x-icon",
        "woff2" => "font/woff2",
        _ => return None,
    })
}

fn accepts_gzip(request_headers: &HeaderMap) -> bool {
    let codings = request_headers
        .get_all(header::ACCEPT_ENCODING)
        .iter()
        .flat_map(|line| line.to_str().unwrap_or_default().split(','));
    codings.map(|coding| coding.split_once(';').unwrap_or((coding, ""))).any(|(name, weight)| {
        name.trim().eq_ignore_ascii_case("gzip")
            && weight.trim().strip_prefix("q=").is_none_or(|q| q.parse() != Ok(0.0))
    })
}
