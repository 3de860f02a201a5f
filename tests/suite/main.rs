//! Every scenario, in one binary so that it links once.

mod access;
mod accounts;
mod admin;
mod agent;
mod binaries;
mod hub;
mod manual;
mod records;
mod running;
mod simulation;
mod sso;
mod staff;
mod structure;

/// What nearly every scenario uses.
mod prelude {
    pub use std::time::Duration;

    pub use ::http::Method;
    pub use fieldpass_agent_core::{Error, State};
    pub use fieldpass_protocol::time::{DAY, HOUR, MINUTE};
    pub use fieldpass_tests::browser::{Browser, parameter};
    pub use fieldpass_tests::client::{Key, REDIRECT, Site, claims, jwt_part, pairs, with};
    pub use fieldpass_tests::database::Db;
    pub use fieldpass_tests::http::{call, column, get, post, text};
    pub use fieldpass_tests::hub::{TestHub, scratch};
    pub use fieldpass_tests::phone::{Fault, Phone, not_allowed, unreachable};
    pub use fieldpass_tests::*;
    pub use serde_json::{Value, json};

    /// A hub, and a phone with its first operator signed in.
    pub async fn field(db: Db) -> (TestHub, Phone) {
        let hub = TestHub::start(db).await;
        let phone = Phone::ready(&hub).await;
        (hub, phone)
    }
}
