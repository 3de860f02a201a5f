//! Errors, as RFC 7644 section 3.12 words them.

use axum::http::header;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::problem::Code;
use serde_json::json;

use crate::base::db::DbError;
use crate::base::json_values;
use crate::fronts::web::problem::WrongCredential;
use crate::platform::error::OpError;

pub type ScimResult<T> = Result<T, ScimError>;

pub struct ScimError {
    problem: OpError,
    kind: Option<&'static str>,
}

impl ScimError {
    pub fn bad(kind: &'static str, detail: impl Into<String>) -> Self {
        Self { problem: OpError::invalid(detail), kind: Some(kind) }
    }

    pub fn taken(detail: String) -> Self {
        Self { problem: OpError::conflict(detail), kind: Some("uniqueness") }
    }
}

impl From<OpError> for ScimError {
    fn from(problem: OpError) -> Self {
        Self { kind: (problem.code == Code::InvalidRequest).then_some("invalidValue"), problem }
    }
}

impl From<DbError> for ScimError {
    fn from(error: DbError) -> Self {
        OpError::from(error).into()
    }
}

impl IntoResponse for ScimError {
    fn into_response(self) -> Response {
        let body = json_values::merged([json!({
            "schemas": ["urn:ietf:params:scim:api:messages:2.0:Error"],
            "status": self.problem.status().as_str(),
            "scimType": self.kind,
            "detail": self.problem.detail,
        })]);
        let (mut head, _) = self.problem.into_response().into_parts();
        head.headers.insert(header::CONTENT_TYPE, header::HeaderValue::from_static(super::MEDIA_TYPE));
        if let Some(WrongCredential(render)) = head.extensions.get_mut() {
            *render = |problem| Self::from(problem).into_response();
        }
        Response::from_parts(head, body.to_string().into())
    }
}
