//! The OAuth and OpenID Connect endpoints, apart from the pages in a browser.

pub mod discovery;
pub mod error;
pub mod introspect;
pub mod me;
pub mod revoke;
pub mod token;
