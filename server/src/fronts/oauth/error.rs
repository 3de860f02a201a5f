//! How the token, introspection and revocation endpoints report an error (RFC 6749 section 5.2).

use axum::Json;
use axum::http::{Extensions, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::problem::Code;
use serde_json::json;

use crate::fronts::web::problem::{self, WrongCredential};
use crate::platform::error::OpError;
use crate::sign_in::oauth::error::TokenError;

impl TokenError {
    /// The same error as an RFC 9457 problem, for the routes under `/api/v1`.
    pub fn into_problem(self) -> Response {
        let notes = self.notes(OpError::into_response);
        let (status, _, code, detail) = self.parts();
        challenged((notes, problem::response(status, code, detail)).into_response())
    }

    /// For the figures and the count of failures. A refusal of a real token's holder is not a wrong credential.
    fn notes(&self, render: fn(OpError) -> Response) -> Extensions {
        let code = match self {
            Self::Problem(problem) => Some(problem.code),
            Self::InvalidClient(_) => Some(Code::InvalidToken),
            Self::InvalidGrant(reason) => (reason.code.starts_with("unknown_")
                || ["wrong_key", "wrong_verifier"].contains(&reason.code.as_str()))
            .then_some(Code::InvalidToken),
            _ => None,
        };
        let mut notes = Extensions::new();
        if matches!(code, Some(Code::InvalidToken | Code::InvalidDpopProof)) {
            notes.insert(WrongCredential(render));
        }
        code.and_then(|code| notes.insert(code));
        notes
    }

    /// The status, the OAuth error, the hub's own code and the sentence.
    fn parts(self) -> (StatusCode, &'static str, String, String) {
        let bad = |error: &'static str, description: &str| {
            (StatusCode::BAD_REQUEST, error, error.to_owned(), description.to_owned())
        };
        match self {
            Self::InvalidClient(why) => {
                (StatusCode::UNAUTHORIZED, "invalid_client", "invalid_client".into(), why.into())
            }
            Self::InvalidGrant(reason) => {
                (StatusCode::BAD_REQUEST, "invalid_grant", reason.code, reason.message)
            }
            Self::UnauthorizedClient(why) => bad("unauthorized_client", why),
            Self::UnsupportedTokenType => bad(
                "unsupported_token_type",
                "An API token or a service token is revoked by IT, through the admin routes.",
            ),
            Self::InvalidScope => {
                bad("invalid_scope", "A refresh cannot ask for a scope that the sign-in did not.")
            }
            Self::UnsupportedGrantType => bad(
                "unsupported_grant_type",
                "grant_type must be authorization_code, refresh_token or client_credentials.",
            ),
            Self::Problem(problem) => match problem.code {
                Code::InvalidDpopProof | Code::UseDpopNonce => bad(problem.code.as_str(), &problem.detail),
                Code::Internal => {
                    (problem.status(), "server_error", problem.code.to_string(), problem.detail)
                }
                Code::Unavailable | Code::Overloaded | Code::RateLimited => {
                    (problem.status(), "temporarily_unavailable", problem.code.to_string(), problem.detail)
                }
                _ => (problem.status(), "invalid_request", problem.code.to_string(), problem.detail),
            },
        }
    }
}

impl IntoResponse for TokenError {
    fn into_response(self) -> Response {
        let notes = self.notes(|problem| Self::Problem(problem).into_response());
        let (status, error, code, description) = self.parts();
        challenged(
            (status, notes, Json(json!({ "error": error, "error_description": description, "code": code })))
                .into_response(),
        )
    }
}

fn challenged(mut response: Response) -> Response {
    if response.status() == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="fieldpass""#));
    }
    response
}
