//! The agent for Kotlin and Swift. This crate only translates; `android/` and `ios/` build on it.
//!
//! Every call that does work is asynchronous and runs on the library's own threads, so any thread may
//! make it. A panic comes out as [`AgentError::Failed`].

mod agent;
mod corrections;
mod error;
mod host;
mod network;
mod observer;
mod runtime;
mod values;

pub use error::AgentError;

uniffi::setup_scaffolding!();
