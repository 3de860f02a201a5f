//! The catalogue of error codes, and the RFC 9457 problem that carries one.

use serde::{Deserialize, Serialize};

use crate::words;

pub const MEDIA_TYPE: &str = "application/problem+json";

words! {
    pub enum Code {
        InvalidRequest = "invalid_request",
        InvalidBatch = "invalid_batch",
        InvalidCursor = "invalid_cursor",
        UnsupportedVersion = "unsupported_version",
        InvalidLink = "invalid_link",
        AuthenticationRequired = "authentication_required",
        InvalidToken = "invalid_token",
        TokenExpired = "token_expired",
        InvalidDpopProof = "invalid_dpop_proof",
        UseDpopNonce = "use_dpop_nonce",
        UnknownDevice = "unknown_device",
        StepUpRequired = "insufficient_user_authentication",
        InsufficientPermissions = "insufficient_permissions",
        InsufficientScope = "insufficient_scope",
        DeviceRevoked = "device_revoked",
        UploadClosed = "upload_closed",
        NotFound = "not_found",
        MethodNotAllowed = "method_not_allowed",
        RequestTimeout = "request_timeout",
        Conflict = "conflict",
        LinkUsed = "link_used",
        LinkExpired = "link_expired",
        CursorReset = "cursor_reset",
        TooLarge = "too_large",
        RateLimited = "rate_limited",
        Internal = "internal_error",
        Unavailable = "unavailable",
        Overloaded = "overloaded",
    }
}

impl Code {
    pub const fn status(self) -> u16 {
        match self {
            Self::InvalidRequest
            | Self::InvalidBatch
            | Self::InvalidCursor
            | Self::UnsupportedVersion
            | Self::InvalidLink => 400,
            Self::AuthenticationRequired
            | Self::InvalidToken
            | Self::TokenExpired
            | Self::InvalidDpopProof
            | Self::UseDpopNonce
            | Self::StepUpRequired
            | Self::UnknownDevice => 401,
            Self::InsufficientPermissions
            | Self::InsufficientScope
            | Self::DeviceRevoked
            | Self::UploadClosed => 403,
            Self::NotFound => 404,
            Self::MethodNotAllowed => 405,
            Self::RequestTimeout => 408,
            Self::Conflict | Self::LinkUsed => 409,
            Self::LinkExpired | Self::CursorReset => 410,
            Self::TooLarge => 413,
            Self::RateLimited => 429,
            Self::Internal => 500,
            Self::Unavailable | Self::Overloaded => 503,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ProblemBody {
    /// Always `about:blank`; `code` is what programs branch on.
    #[serde(rename = "type", default)]
    pub kind: String,
    #[serde(default)]
    pub title: String,
    #[serde(default)]
    pub status: u16,
    /// A [`Code`], or one from a later hub.
    pub code: String,
    pub detail: String,
}
