//! The token endpoint's errors (RFC 6749 section 5.2).

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::sync::Reason;
use serde_json::json;

use crate::db::DbError;
use crate::web::problem::Problem;

pub enum TokenError {
    InvalidClient(&'static str),
    /// Its `code` tells the causes of `invalid_grant` apart.
    InvalidGrant(Reason),
    InvalidScope,
    UnsupportedGrantType,
    Problem(Problem),
}

impl TokenError {
    pub fn grant(code: &str, message: &str) -> Self {
        Self::InvalidGrant(Reason::new(code, message))
    }
}

impl From<Problem> for TokenError {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}

impl From<DbError> for TokenError {
    fn from(error: DbError) -> Self {
        Self::Problem(error.into())
    }
}

impl IntoResponse for TokenError {
    fn into_response(self) -> Response {
        let bad = |error: &'static str, description: &str| {
            (StatusCode::BAD_REQUEST, error, error.to_owned(), description.to_owned())
        };
        let (status, error, code, description) = match self {
            Self::InvalidClient(why) => {
                (StatusCode::UNAUTHORIZED, "invalid_client", "invalid_client".into(), why.into())
            }
            Self::InvalidGrant(reason) => {
                (StatusCode::BAD_REQUEST, "invalid_grant", reason.code, reason.message)
            }
            Self::InvalidScope => {
                bad("invalid_scope", "A refresh cannot ask for a scope that the sign-in did not.")
            }
            Self::UnsupportedGrantType => {
                bad("unsupported_grant_type", "grant_type must be authorization_code or refresh_token.")
            }
            Self::Problem(problem) => match problem.code {
                Code::InvalidDpopProof | Code::UseDpopNonce => bad(problem.code.as_str(), &problem.detail),
                Code::Internal => {
                    (problem.status(), "server_error", problem.code.to_string(), problem.detail)
                }
                Code::Unavailable => {
                    (problem.status(), "temporarily_unavailable", problem.code.to_string(), problem.detail)
                }
                _ => (problem.status(), "invalid_request", problem.code.to_string(), problem.detail),
            },
        };
        let mut response =
            (status, Json(json!({ "error": error, "error_description": description, "code": code })))
                .into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="fieldpass""#));
        }
        response
    }
}
