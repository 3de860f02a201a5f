//! The hub as an OAuth and OpenID provider: the grants, the tokens that they issue, and DPoP proofs.

pub mod bearer;
pub mod client_grant;
pub mod clients;
pub mod code_grant;
pub mod compact;
pub mod dpop;
pub mod error;
pub mod exchange;
pub mod id_hint;
pub mod issue;
pub mod refresh_grant;
pub mod refresh_token;
