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
        let extensions = self.extensions(OpError::into_response);
        let ErrorParts { status, code, description, .. } = self.parts();
        with_challenge((extensions, problem::response(status, code, description)).into_response())
    }

    /// Marks the response for the metrics and for the limit on failed attempts. Refusing the holder of a real
    /// token does not count as a wrong credential.
    fn extensions(&self, render: fn(OpError) -> Response) -> Extensions {
        let code = match self {
            Self::Problem(problem) => Some(problem.code),
            Self::InvalidClient(_) => Some(Code::InvalidToken),
            Self::InvalidGrant(reason) => (reason.code.starts_with("unknown_")
                || ["wrong_key", "wrong_verifier"].contains(&reason.code.as_str()))
            .then_some(Code::InvalidToken),
            _ => None,
        };
        let mut extensions = Extensions::new();
        if matches!(code, Some(Code::InvalidToken | Code::InvalidDpopProof)) {
            extensions.insert(WrongCredential(render));
        }
        if let Some(code) = code {
            extensions.insert(code);
        }
        extensions
    }

    fn parts(self) -> ErrorParts {
        match self {
            Self::InvalidClient(why) => {
                ErrorParts { status: StatusCode::UNAUTHORIZED, ..bad_request("invalid_client", why) }
            }
            Self::InvalidGrant(reason) => {
                ErrorParts { code: reason.code, ..bad_request("invalid_grant", &reason.message) }
            }
            Self::UnauthorizedClient(why) => bad_request("unauthorized_client", why),
            Self::UnsupportedTokenType => bad_request(
                "unsupported_token_type",
                "An API token or a service token is revoked by IT, through the admin routes.",
            ),
            Self::InvalidScope => {
                bad_request("invalid_scope", "A refresh cannot ask for a scope that the sign-in did not.")
            }
            Self::UnsupportedGrantType => bad_request(
                "unsupported_grant_type",
                "grant_type must be authorization_code, refresh_token or client_credentials.",
            ),
            Self::Problem(problem) => {
                let error = match problem.code {
                    Code::InvalidDpopProof | Code::UseDpopNonce => {
                        return bad_request(problem.code.as_str(), &problem.detail);
                    }
                    Code::Internal => "server_error",
                    Code::Unavailable | Code::Overloaded | Code::RateLimited => "temporarily_unavailable",
                    _ => "invalid_request",
                };
                ErrorParts {
                    status: problem.status(),
                    error,
                    code: problem.code.to_string(),
                    description: problem.detail,
                }
            }
        }
    }
}

struct ErrorParts {
    status: StatusCode,
    /// OAuth's `error` code.
    error: &'static str,
    /// The hub's own code, which is often more exact.
    code: String,
    description: String,
}

fn bad_request(error: &'static str, description: &str) -> ErrorParts {
    ErrorParts { status: StatusCode::BAD_REQUEST, error, code: error.into(), description: description.into() }
}

impl IntoResponse for TokenError {
    fn into_response(self) -> Response {
        let extensions = self.extensions(|problem| Self::Problem(problem).into_response());
        let ErrorParts { status, error, code, description } = self.parts();
        with_challenge(
            (
                status,
                extensions,
                Json(json!({ "error": error, "error_description": description, "code": code })),
            )
                .into_response(),
        )
    }
}

fn with_challenge(mut response: Response) -> Response {
    if response.status() == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="fieldpass""#));
    }
    response
}
