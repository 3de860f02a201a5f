//! The Fieldpass agent: device-bound sign-in, and a capture queue that works offline.
//!
//! A host supplies keys, a clock and a transport ([`Host`]) and opens an [`Agent`] on a folder.
//! Capturing and reading never touch the network. The `async` methods do, and need a Tokio runtime.
//! They also do short spells of disk and key-store work, so keep them off a UI thread. Any of them may
//! be dropped, and the process killed, at any point without loss.
//!
//! Several processes may share one folder.

mod agent;
mod capture;
mod certificate_time;
mod corrections;
mod details;
mod enroll;
mod error;
mod events;
mod history;
mod host;
mod hub_client;
mod hub_time;
mod login;
mod may;
mod operator;
mod outage_code;
mod own_captures;
mod pin;
mod reads;
mod reviews;
mod shift;
mod state;
mod status;
mod store;
mod sync;
mod token_endpoint;
mod tokens;
mod vault;

pub use agent::Agent;
pub use capture::{Captured, NewAttachment};
pub use details::CaptureDetail;
pub use error::{Error, Outage, Result};
pub use events::Event;
pub use fieldpass_protocol as protocol;
pub use fieldpass_protocol::policy::{Basis, Decision};
pub use history::{CaptureState, Entry};
pub use host::{
    Clock, Host, Https, KeyError, KeyFile, KeyStore, LinkError, Network, Reading, Route, SecretStore,
    Sending, ServerChain, SoftwareKeys, Transport,
};
pub use outage_code::OutageCode;
pub use reads::Document;
pub use reviews::{CaptureReview, ReviewedCapture};
pub use state::State;
pub use status::{Keys, Loss, SignedIn, Status};
pub use sync::Report;
pub use tokens::AuthHeaders;
