//! The Fieldpass hub. This library exists for the `fieldpass` binary and the tests; it is not an API.
//!
//! Each folder is a feature. `docs/architecture.md` shows how they fit together.

mod access;
mod apps;
mod attachments;
mod audit;
mod backup;
mod captures;
pub mod cli;
mod clock;
mod console;
mod dashboard;
mod db;
mod demo;
mod devices;
mod documents;
mod files;
mod folder;
mod hub;
mod import;
mod jobs;
mod journal;
mod keys;
mod limits;
mod logging;
mod metrics;
mod notices;
mod oauth;
mod operator_app;
mod orgs;
mod outbound;
mod people;
mod plants;
mod portal;
mod providers;
mod request;
mod revocations;
mod settings;
mod sign_in;
mod sso;
mod stores;
mod sync;
mod tables;
mod terms;
mod text;
mod web;

pub use clock::{Clock, SystemClock};
pub use hub::{Hub, Mode, StartError};
pub use jobs::keep_house;
pub use settings::Settings;
pub use web::router::router;
pub use web::server::serve;
