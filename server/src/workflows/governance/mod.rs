//! The work that keeps an organisation's governance rules: reviews, idle accounts and emergency access.

pub mod emergency;
pub mod idle;
pub mod reviews;
