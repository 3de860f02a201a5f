//! Why a request for a token is refused (RFC 6749 section 5.2).

use fieldpass_protocol::sync::Reason;

use crate::base::db::DbError;
use crate::platform::error::OpError;

pub enum TokenError {
    InvalidClient(&'static str),
    /// Its `code` tells the causes of `invalid_grant` apart.
    InvalidGrant(Reason),
    UnauthorizedClient(&'static str),
    InvalidScope,
    UnsupportedTokenType,
    UnsupportedGrantType,
    Problem(OpError),
}

impl TokenError {
    pub fn grant(code: &str, message: &str) -> Self {
        Self::InvalidGrant(Reason::new(code, message))
    }
}

impl From<OpError> for TokenError {
    fn from(problem: OpError) -> Self {
        Self::Problem(problem)
    }
}

impl From<DbError> for TokenError {
    fn from(error: DbError) -> Self {
        Self::Problem(error.into())
    }
}
