//! A file as a request's body, and the answer when it has errors.

use axum::extract::{FromRequest, Request};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::problem::{Code, MEDIA_TYPE};
use serde_json::json;

use super::body::read_body;
use super::openapi::{Input, OperationDocs};
use crate::base::spreadsheets::{FILE_BYTES, FileFault};
use crate::platform::error::{OpError, OpResult};

pub struct UploadedFile<const LIMIT: usize = FILE_BYTES>(pub Vec<u8>);

impl<S: Sync, const LIMIT: usize> FromRequest<S> for UploadedFile<LIMIT> {
    type Rejection = OpError;

    async fn from_request(request: Request, _: &S) -> OpResult<Self> {
        if request
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|media| media.as_bytes().starts_with(b"multipart/"))
        {
            return Err(OpError::invalid("Send the file itself as the body, not in a form."));
        }
        // Elsewhere a parameter with no value counts as absent. Here that would turn a dry run into a real
        // import.
        let query = request.uri().query().unwrap_or_default();
        if query.split('&').any(|pair| pair.trim_end_matches('=') == "dry_run") {
            return Err(OpError::invalid("dry_run must be true or false."));
        }
        read_body(request.into_body(), LIMIT).await.map(Self)
    }
}

impl<const LIMIT: usize> Input for UploadedFile<LIMIT> {
    fn describe(docs: &mut OperationDocs<'_>) {
        docs.body("application/octet-stream", json!({ "type": "string", "format": "binary" }));
    }
}

/// A problem that lists every error. `None` if there is none.
pub fn refusal(outcome: &str, errors: &[FileFault]) -> Option<Response> {
    let status = StatusCode::BAD_REQUEST;
    let problem = json!({
        "type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "code": Code::InvalidRequest,
        "detail": format!("{outcome} {}", errors.first()?.message), "rows": [], "errors": errors,
    });
    Some((status, [(header::CONTENT_TYPE, MEDIA_TYPE)], problem.to_string()).into_response())
}
