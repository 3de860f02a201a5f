//! The values of `Cache-Control`.
//!
//! Without `no-transform`, a CDN may rewrite a page. Cloudflare replaces each email address with a script that the
//! page's policy blocks, and a changed file fails the operator app's digests. But the directive also stops a CDN
//! from compressing, so the API's JSON goes without it.

use axum::http::{HeaderMap, HeaderValue, header};

/// For a file that a browser must check before each use.
pub const REVALIDATE: &str = "no-cache, no-transform";
/// For a file that is named after its content.
pub const IMMUTABLE: &str = "max-age=31536000, immutable, no-transform";

/// A reply that does not say otherwise must not be stored.
pub fn add_default(headers: &mut HeaderMap) {
    let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let essence = media_type.and_then(|media_type| media_type.split(';').next());
    let is_json = essence.is_some_and(|essence| essence.ends_with("json"));
    let default = if is_json { "no-store" } else { "no-store, no-transform" };
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static(default));
}
