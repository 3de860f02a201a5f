//! The Fieldpass hub. This library exists for the `fieldpass` binary and the tests; it is not an API.
//!
//! Each folder is a layer, and uses only those below it. From the top, they are `fronts`, `workflows`, `field`,
//! `sign_in`, `access`, `directory`, `platform` and `base`. `docs/architecture.md` says what each one holds.

mod access;
mod base;
mod directory;
mod field;
mod fronts;
mod platform;
mod sign_in;
mod workflows;

pub use base::clock::{Clock, SystemClock};
pub use base::settings::{Mode, Settings};
pub use base::start_error::StartError;
pub use fronts::background::keep_house;
pub use fronts::hub::Hub;
pub use fronts::router::router;
pub use fronts::server::serve;

pub use fronts::cli;
