//! Exports the agent's methods. Each wraps one method of the core.

use std::sync::Arc;

use fieldpass_agent_core::{self as core, Host, Https};

use crate::corrections::{CaptureDetail, ReviewedCapture};
use crate::error::Result;
use crate::host::{ClockAdapter, HostClock, HostKeys, KeyStoreAdapter};
use crate::network::{HostNetwork, NetworkAdapter};
use crate::observer::{self, Observation, Observer};
use crate::runtime::{Cancellation, local, networked};
use crate::values::{
    Attachment, AuthHeaders, Captured, Decision, Document, Operator, QueueEntry, Report, Status,
};

#[derive(uniffi::Record)]
pub struct Setup {
    /// The agent's own folder. Keep it out of backups.
    pub folder: String,
    /// The app's name and version, such as `meters/2.1`, for the hub's list of devices.
    pub app_version: String,
    /// DER certificates to trust as well as the bundled public roots.
    #[uniffi(default = [])]
    pub extra_roots: Vec<Vec<u8>>,
}

#[derive(uniffi::Object)]
pub struct Agent(core::Agent);

impl Agent {
    fn open(
        setup: Setup,
        keys: Arc<dyn HostKeys>,
        clock: Arc<dyn HostClock>,
        network: Option<Arc<dyn HostNetwork>>,
    ) -> Result<Self> {
        let Setup { folder, app_version, extra_roots } = setup;
        let mut transport = Https::new(&app_version, move || extra_roots.clone());
        if let Some(network) = network {
            transport = transport.following(Arc::new(NetworkAdapter(network)));
        }
        let host = Host {
            keys: Arc::new(KeyStoreAdapter(keys)),
            clock: Arc::new(ClockAdapter(clock)),
            transport: Arc::new(transport),
        };
        Ok(Self(core::Agent::open(folder, host)?))
    }

    async fn local<T: Send + 'static>(
        &self,
        work: impl FnOnce(core::Agent) -> core::Result<T> + Send + 'static,
    ) -> Result<T> {
        let agent = self.0.clone();
        local(move || work(agent)).await
    }
}

#[uniffi::export]
impl Agent {
    /// Only makes the folder. The store and the keys are opened by the first call that needs them.
    #[uniffi::constructor]
    pub fn new(setup: Setup, keys: Arc<dyn HostKeys>, clock: Arc<dyn HostClock>) -> Result<Self> {
        Self::open(setup, keys, clock, None)
    }

    /// As `new`, for an agent that follows the device's network settings.
    #[uniffi::constructor]
    pub fn with_network(
        setup: Setup,
        keys: Arc<dyn HostKeys>,
        clock: Arc<dyn HostClock>,
        network: Arc<dyn HostNetwork>,
    ) -> Result<Self> {
        Self::open(setup, keys, clock, Some(network))
    }

    /// A handle that acts for this signed-in operator, without making them the current one.
    pub fn as_operator(&self, email: String) -> Self {
        Self(self.0.as_operator(&email))
    }

    pub fn observe(&self, observer: Arc<dyn Observer>) -> Result<Observation> {
        observer::observe(self.0.clone(), observer)
    }

    pub async fn status(&self) -> Result<Status> {
        self.local(|agent| agent.status().map(Into::into)).await
    }

    /// Returns the device's id. Safe to repeat with the same link.
    #[uniffi::method(default(cancellation = None))]
    pub async fn enroll(&self, link: String, cancellation: Option<Arc<Cancellation>>) -> Result<String> {
        let agent = self.0.clone();
        networked(cancellation, async move { Ok(agent.enroll(&link).await?.to_string()) }).await
    }

    /// Gives up the keys, for a key store that keeps failing. The device can then enrol again, and its unsent
    /// work goes to a reviewer. It is refused while the keys work or are only locked. Ask the operator first.
    pub async fn abandon_keys(&self) -> Result<()> {
        self.local(|agent| agent.abandon_keys()).await
    }

    /// Returns the address to open in the browser. The sign-in is on disk, so another process can finish it.
    pub async fn begin_login(&self, redirect: String, hint: Option<String>) -> Result<String> {
        self.local(move |agent| agent.begin_login(&redirect, hint.as_deref()).map(Into::into)).await
    }

    /// Takes the address that the browser came back to, once.
    #[uniffi::method(default(cancellation = None))]
    pub async fn finish_login(
        &self,
        redirected_to: String,
        cancellation: Option<Arc<Cancellation>>,
    ) -> Result<Operator> {
        let agent = self.0.clone();
        networked(cancellation, async move { agent.finish_login(&redirected_to).await.map(Into::into) }).await
    }

    /// Works offline. The operator's queued work still uploads.
    pub async fn logout(&self) -> Result<()> {
        self.local(|agent| agent.logout()).await
    }

    pub async fn set_pin(&self, pin: String) -> Result<()> {
        self.local(move |agent| agent.set_pin(&pin)).await
    }

    pub async fn unlock(&self, pin: String) -> Result<()> {
        self.local(move |agent| agent.unlock(&pin)).await
    }

    pub async fn lock(&self) -> Result<()> {
        self.local(|agent| agent.lock()).await
    }

    /// A shift change. `pin` is needed if the operator has one.
    pub async fn switch_operator(&self, email: String, pin: Option<String>) -> Result<()> {
        self.local(move |agent| agent.switch_operator(&email, pin.as_deref())).await
    }

    /// Queues one JSON value of up to 256 KiB, and returns once it is durable. Needs no network. If the
    /// caller stops waiting, it is still queued.
    pub async fn capture(
        &self,
        kind: String,
        json: String,
        attachments: Vec<Attachment>,
    ) -> Result<Captured> {
        let attachments: Vec<_> = attachments.into_iter().map(Into::into).collect();
        self.local(move |agent| agent.capture(&kind, json.as_bytes(), &attachments).map(Into::into)).await
    }

    /// Queues the whole corrected value of one of the operator's own captures, as `capture` does. The earlier
    /// attachments still stand.
    pub async fn amend(
        &self,
        id: String,
        json: String,
        attachments: Vec<Attachment>,
        reason: Option<String>,
    ) -> Result<Captured> {
        let attachments: Vec<_> = attachments.into_iter().map(Into::into).collect();
        self.local(move |agent| {
            agent.amend(&id, json.as_bytes(), &attachments, reason.as_deref()).map(Into::into)
        })
        .await
    }

    /// As `amend`, for a capture that should never have been made.
    pub async fn withdraw(&self, id: String, reason: Option<String>) -> Result<Captured> {
        self.local(move |agent| agent.withdraw(&id, reason.as_deref()).map(Into::into)).await
    }

    /// One of the operator's own captures: one that this device keeps, or one that a reviewer has returned.
    pub async fn show(&self, id: String) -> Result<CaptureDetail> {
        self.local(move |agent| agent.show(&id).map(Into::into)).await
    }

    /// The operator's own captures with their values, newest first. It does not put off the idle lock.
    pub async fn recent(&self, limit: u32) -> Result<Vec<CaptureDetail>> {
        self.local(move |agent| Ok(agent.recent(limit as usize)?.into_iter().map(Into::into).collect())).await
    }

    /// The operator's review notes, newest first. It does not put off the idle lock.
    pub async fn reviews(&self) -> Result<Vec<ReviewedCapture>> {
        self.local(|agent| Ok(agent.reviews()?.into_iter().map(Into::into).collect())).await
    }

    /// The device's recent captures, newest first.
    pub async fn queue(&self, limit: u32) -> Result<Vec<QueueEntry>> {
        self.local(move |agent| Ok(agent.captures(limit as usize)?.into_iter().map(Into::into).collect()))
            .await
    }

    /// A collection's documents, in order of key. Needs no network.
    pub async fn read(&self, collection: String) -> Result<Vec<Document>> {
        self.local(move |agent| Ok(agent.read(&collection)?.into_iter().map(Into::into).collect())).await
    }

    pub async fn read_one(&self, collection: String, key: String) -> Result<Option<Document>> {
        self.local(move |agent| Ok(agent.read_one(&collection, &key)?.map(Into::into))).await
    }

    /// Whether the operator's roles and the app's policies allow an action. `resource` and `context` are JSON
    /// objects. Needs no network. An app with policies needs a library that was built with them.
    #[uniffi::method(default(resource = "{}", context = "{}"))]
    pub async fn may(&self, action: String, resource: String, context: String) -> Result<Decision> {
        self.local(move |agent| agent.may(&action, resource.as_bytes(), context.as_bytes()).map(Into::into))
            .await
    }

    /// For one request to the app's own API. `nonce` is that API's last `DPoP-Nonce`, if it uses them.
    #[uniffi::method(default(cancellation = None))]
    pub async fn headers(
        &self,
        method: String,
        url: String,
        nonce: Option<String>,
        cancellation: Option<Arc<Cancellation>>,
    ) -> Result<AuthHeaders> {
        let agent = self.0.clone();
        networked(cancellation, async move {
            agent.headers(&method, &url, nonce.as_deref()).await.map(Into::into)
        })
        .await
    }

    /// Tries at once and does all that it can. It succeeds when nothing is left to send.
    #[uniffi::method(default(cancellation = None))]
    pub async fn sync(&self, cancellation: Option<Arc<Cancellation>>) -> Result<Report> {
        let agent = self.0.clone();
        networked(cancellation, async move { agent.sync().await }).await
    }

    /// Keeps the device in sync until it is cancelled. It returns once the device has been revoked and
    /// wiped, and fails if the device is not enrolled or its keys are gone.
    #[uniffi::method(default(cancellation = None))]
    pub async fn watch(&self, cancellation: Option<Arc<Cancellation>>) -> Result<Report> {
        let agent = self.0.clone();
        networked(cancellation, async move { agent.watch().await }).await
    }

    /// The network has changed, so `watch` should try now and not after its back-off.
    pub fn nudge(&self) {
        self.0.nudge();
    }

    /// Stops syncing, and returns once the agent holds no lock and no open file. Call it before the system
    /// freezes the app. Until `resume`, captures and reads work and syncs do not.
    pub async fn pause(&self) -> Result<()> {
        let agent = self.0.clone();
        networked(None, async move {
            agent.suspend().await;
            Ok(())
        })
        .await
    }

    pub fn resume(&self) {
        self.0.resume();
    }
}
