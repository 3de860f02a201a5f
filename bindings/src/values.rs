//! The agent's values in types that Kotlin and Swift have. Ids and names are plain text.

use std::time::SystemTime;

use fieldpass_agent_core as core;
pub use fieldpass_agent_core::{CaptureState, Keys as KeyState, Report, State};

/// In every state but `Unenrolled` the queue still uploads.
#[uniffi::remote(Enum)]
pub enum State {
    /// No device identity, or its keys are gone. Ask for an enrolment link.
    Unenrolled,
    /// Enrolled, with no operator. Offer sign-in.
    SignedOut,
    /// The operator must give or choose a PIN, or the device's keys are locked for now.
    Locked,
    /// Captures and reads work.
    Active,
    /// The token has expired and the lease has not. Captures and reads work.
    Grace,
    /// The lease is over, or the hub wants a new sign-in.
    Expired,
    /// The hub ordered a wipe. The queue uploads, and then all is erased.
    Revoked,
}

#[uniffi::remote(Enum)]
pub enum KeyState {
    Absent,
    Available,
    Locked,
    Gone,
}

#[uniffi::remote(Enum)]
pub enum CaptureState {
    Queued,
    /// The hub has it, and still waits for an attachment.
    Incomplete,
    Delivered,
    /// The hub has it, and it waits for a reviewer.
    Held,
    Discarded,
    /// It is from an earlier enrolment, which this hub has no key for.
    Stranded,
    /// Damage to the store has destroyed it.
    Unreadable,
}

/// What one sync did.
#[uniffi::remote(Record)]
pub struct Report {
    /// `Revoked` for the sync that wipes the device. After that it is `Unenrolled`.
    pub state: State,
    pub delivered: u64,
    pub held: u64,
    /// Documents added, changed or removed.
    pub pulled: u64,
    /// Captures that the hub still does not have in full.
    pub pending: u64,
    pub wiped: bool,
    /// Trouble that did not stop the work from being sent.
    pub warnings: Vec<String>,
}

fn text(value: impl ToString) -> String {
    value.to_string()
}

#[derive(uniffi::Record)]
pub struct Operator {
    /// A token's `sub`, and a policy's `principal.id`.
    pub id: String,
    pub email: String,
    pub name: String,
    pub roles: Vec<String>,
    pub permissions: Vec<String>,
    pub has_pin: bool,
    /// The app requires a PIN, and they have not chosen one.
    pub must_set_pin: bool,
}

impl From<core::SignedIn> for Operator {
    fn from(operator: core::SignedIn) -> Self {
        let core::SignedIn { id, email, name, roles, permissions, has_pin, must_set_pin } = operator;
        let roles = roles.into_iter().map(text).collect();
        let permissions = permissions.into_iter().map(text).collect();
        Self { id: id.to_string(), email, name, roles, permissions, has_pin, must_set_pin }
    }
}

/// Data that was lost through damage to the store.
#[derive(uniffi::Record)]
pub struct Loss {
    pub at: SystemTime,
    pub text: String,
}

#[derive(uniffi::Record)]
pub struct Status {
    pub state: State,
    /// Why the operator cannot work just now, and what to do about it.
    pub explanation: Option<String>,
    /// The operator whom the agent acts for.
    pub current: Option<Operator>,
    /// Everyone who is signed in on the device.
    pub operators: Vec<Operator>,
    /// Captures that the hub does not yet have in full.
    pub pending: u64,
    /// Recent captures that wait for a reviewer.
    pub held: u64,
    /// Captures of an earlier enrolment that this hub cannot open.
    pub stranded: u64,
    pub last_sync: Option<SystemTime>,
    /// When the operator's lease ends by the hub's clock, unless the device syncs first.
    pub offline_until: Option<SystemTime>,
    /// The same, counted from now. Show this one: the device's clock may be wrong.
    pub offline_seconds_left: Option<u64>,
    /// The device has restarted since it last heard the hub's time.
    pub time_uncertain: bool,
    pub device_id: Option<String>,
    pub hub: Option<String>,
    pub app: Option<String>,
    pub plant: Option<String>,
    pub label: Option<String>,
    pub keys: KeyState,
    pub losses: Vec<Loss>,
}

impl From<core::Status> for Status {
    fn from(status: core::Status) -> Self {
        let current = status
            .operators
            .iter()
            .rfind(|operator| Some(&operator.email) == status.operator.as_ref())
            .cloned();
        Self {
            state: status.state,
            explanation: status.message,
            current: current.map(Into::into),
            operators: status.operators.into_iter().map(Into::into).collect(),
            pending: status.pending,
            held: status.held,
            stranded: status.stranded,
            last_sync: status.last_sync.map(Into::into),
            offline_until: status.offline_until.map(Into::into),
            offline_seconds_left: status.offline_seconds_left,
            time_uncertain: status.time_uncertain,
            device_id: status.device_id.map(text),
            hub: status.hub.map(text),
            app: status.app.map(text),
            plant: status.plant.map(text),
            label: status.label,
            keys: status.keys,
            losses: status
                .losses
                .into_iter()
                .map(|loss| Loss { at: loss.at.into(), text: loss.message })
                .collect(),
        }
    }
}

/// A file to attach, of up to 100 MiB. The agent keeps a sealed copy, so the original can be deleted.
#[derive(uniffi::Record)]
pub struct Attachment {
    pub path: String,
    pub name: String,
    pub media_type: String,
}

impl From<Attachment> for core::NewAttachment {
    fn from(file: Attachment) -> Self {
        Self { path: file.path.into(), name: file.name, media_type: file.media_type }
    }
}

#[derive(uniffi::Record)]
pub struct Captured {
    /// The id that the app's feed will show.
    pub id: String,
    pub seq: u64,
}

impl From<core::Captured> for Captured {
    fn from(captured: core::Captured) -> Self {
        Self { id: text(captured.id), seq: captured.seq }
    }
}

/// Where one capture stands. `kind`, `captured_at` and `author` are absent if it cannot be opened here.
#[derive(uniffi::Record)]
pub struct QueueEntry {
    pub id: String,
    pub seq: u64,
    pub state: CaptureState,
    pub kind: Option<String>,
    pub captured_at: Option<SystemTime>,
    pub author: Option<String>,
    pub attachments: u32,
    /// Why it is held, or was: a code, and a sentence.
    pub reason: Option<String>,
    pub explanation: Option<String>,
}

impl From<core::Entry> for QueueEntry {
    fn from(entry: core::Entry) -> Self {
        Self {
            id: text(entry.id),
            seq: entry.seq,
            state: entry.state,
            kind: entry.kind.map(text),
            captured_at: entry.captured_at.map(Into::into),
            author: entry.operator,
            attachments: entry.attachments as u32,
            reason: entry.reason.map(text),
            explanation: entry.explanation.map(text),
        }
    }
}

#[derive(uniffi::Record)]
pub struct Document {
    pub key: String,
    /// Byte for byte as the app's backend published it.
    pub json: String,
}

impl From<core::Document> for Document {
    fn from(document: core::Document) -> Self {
        Self { key: document.key, json: document.body.get().into() }
    }
}

#[derive(uniffi::Record)]
pub struct Decision {
    pub allowed: bool,
    /// `allowed`, `no_permission`, `forbidden`, `not_permitted` or `undecidable`.
    pub basis: String,
    /// The `@id` of each policy that decided it.
    pub policies: Vec<String>,
    /// For the operator.
    pub message: String,
}

impl From<core::Decision> for Decision {
    fn from(core::Decision { allowed, basis, policies, message }: core::Decision) -> Self {
        Self { allowed, basis: basis.to_string(), policies, message }
    }
}

/// The values of the `Authorization` and `DPoP` headers, for one request.
#[derive(uniffi::Record)]
pub struct AuthHeaders {
    pub authorization: String,
    pub dpop: String,
}

impl From<core::AuthHeaders> for AuthHeaders {
    fn from(headers: core::AuthHeaders) -> Self {
        Self { authorization: headers.authorization.expose().into(), dpop: headers.dpop }
    }
}
