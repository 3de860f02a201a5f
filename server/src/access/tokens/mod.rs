//! Tokens for systems: an app's service token, and API tokens for other systems.

pub mod api_tokens;
pub mod secrets;
pub mod service_tokens;
pub mod usage;
