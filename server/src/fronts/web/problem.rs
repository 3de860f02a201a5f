//! An operation's refusal, and the one place where it becomes an HTTP response.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::json;
use fieldpass_protocol::problem::{self, Code, ProblemBody};
use thiserror::Error;

use crate::base::db::DbError;

pub type Outcome<T> = Result<T, Problem>;

#[derive(Debug, Error)]
#[error("{detail}")]
pub struct Problem {
    pub code: Code,
    pub detail: String,
}

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        let mut detail: String = detail.into();
        // Parsers quote what they could not read, and that may be long.
        detail.truncate(detail.floor_char_boundary(600));
        Self { code, detail }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidRequest, detail)
    }

    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::new(Code::Conflict, detail)
    }

    /// Also the answer for something that exists beyond the caller's authority.
    pub fn not_found(what: &str) -> Self {
        Self::new(Code::NotFound, format!("There is no such {what}."))
    }

    /// Something that the hub depends on failed. The cause goes to the log, not to the caller.
    pub fn unavailable(what: &str, cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "{what} failed");
        Self::new(Code::Unavailable, format!("The hub cannot use {what} just now. Try again shortly."))
    }

    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "a request failed");
        Self::new(Code::Internal, "The hub failed. Its log has the cause.")
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    /// RFC 6750 section 3, RFC 9449 section 7.1 and RFC 9470 section 3.
    fn challenge(&self) -> Option<&'static str> {
        match self.code {
            Code::AuthenticationRequired => Some(r#"Bearer, DPoP algs="ES256""#),
            Code::InvalidToken | Code::TokenExpired => {
                Some(r#"Bearer error="invalid_token", DPoP error="invalid_token", algs="ES256""#)
            }
            Code::InvalidDpopProof | Code::UnknownDevice => {
                Some(r#"DPoP error="invalid_dpop_proof", algs="ES256""#)
            }
            Code::InsufficientScope => Some(r#"Bearer error="insufficient_scope", scope="openid""#),
            Code::StepUpRequired => {
                Some(r#"Bearer error="insufficient_user_authentication", acr_values="step_up""#)
            }
            Code::UseDpopNonce => Some(r#"DPoP error="use_dpop_nonce", algs="ES256""#),
            _ => None,
        }
    }
}

impl From<DbError> for Problem {
    fn from(error: DbError) -> Self {
        match error {
            DbError::NoRow | DbError::Unreadable(_) | DbError::TooNew(_) | DbError::Scheme => {
                Self::internal(error)
            }
            _ => Self::unavailable("its database", error),
        }
    }
}

/// In a response's extensions: it counts against its address. The function words a refusal as that route does.
#[derive(Clone)]
pub struct WrongCredential(pub fn(Problem) -> Response);

pub fn response(status: StatusCode, code: String, detail: String) -> Response {
    let title = status.canonical_reason().unwrap_or_default().into();
    let body = ProblemBody { kind: "about:blank".into(), title, status: status.as_u16(), code, detail };
    (status, [(header::CONTENT_TYPE, problem::MEDIA_TYPE)], json::to_string(&body)).into_response()
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, challenge) = (self.status(), self.challenge());
        let mut response = response(status, self.code.to_string(), self.detail);
        if let Some(challenge) = challenge {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        if matches!(self.code, Code::InvalidToken | Code::InvalidDpopProof | Code::InvalidLink) {
            response.extensions_mut().insert(WrongCredential(Self::into_response));
        }
        response.extensions_mut().insert(self.code);
        response
    }
}
