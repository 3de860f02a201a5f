//! The audit log. An entry is written in the transaction of the change that it records, and the
//! database refuses to update or delete one.

mod list;

use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use serde_json::Value;

pub use self::list::{Line, latest, routes};
use crate::db::{DbResult, Json, Tx, sql, word_column};
use crate::web::origin::Origin;

words! {
    pub enum Event {
        OrgCreated = "org.created",
        PlantCreated = "plant.created",
        AppCreated = "app.created",
        AppUpdated = "app.updated",
        ServiceTokenCreated = "service_token.created",
        ServiceTokenRevoked = "service_token.revoked",
        ApiTokenCreated = "api_token.created",
        ApiTokenRevoked = "api_token.revoked",
        KeyCreated = "key.created",
        KeysWithdrawn = "key.withdrawn",
        UserCreated = "user.created",
        UserDisabled = "user.disabled",
        UserMoved = "user.provider_changed",
        IdentityBound = "identity.bound",
        IdentityReleased = "identity.released",
        GrantCreated = "grant.created",
        GrantRevoked = "grant.revoked",
        TermsPublished = "terms.published",
        TermsAccepted = "terms.accepted",
        Login = "login.succeeded",
        LoginDenied = "login.denied",
        Logout = "logout",
        NoticeDelivered = "notice.delivered",
        NoticeFailed = "notice.failed",
        ClientToken = "token.issued_to_client",
        TokenRefreshed = "token.refreshed",
        TokenDenied = "token.denied",
        TokenReused = "token.reused",
        CodeReused = "code.reused",
        SyncDenied = "sync.denied",
        EnrollmentCreated = "enrollment.created",
        DeviceEnrolled = "device.enrolled",
        DeviceRevoked = "device.revoked",
        WipeOrdered = "device.wipe_ordered",
        DeviceWiped = "device.wiped",
        UploadExtended = "device.upload_extended",
        CapturesHeld = "capture.held",
        CaptureReleased = "capture.released",
        CaptureDiscarded = "capture.discarded",
        AttachmentFailed = "attachment.failed",
    }
}

word_column!(Event);

impl Event {
    fn result(self) -> &'static str {
        match self {
            Self::LoginDenied
            | Self::TokenDenied
            | Self::TokenReused
            | Self::CodeReused
            | Self::SyncDenied => "denied",
            Self::NoticeFailed => "error",
            _ => "success",
        }
    }
}

/// Who is acting, from where, and when.
#[derive(Clone, Debug)]
pub struct Actor {
    pub org: OrgId,
    /// `None` for a device, the command line or the hub itself.
    pub user: Option<UserId>,
    pub origin: Origin,
    pub now: Timestamp,
}

impl Actor {
    pub fn the_hub(org: OrgId, now: Timestamp) -> Self {
        Self { org, user: None, origin: Origin::default(), now }
    }

    pub fn did(&self, event: Event) -> Entry<'_> {
        Entry {
            actor: self,
            event,
            user: None,
            app: None,
            device: None,
            details: Value::Object(Default::default()),
        }
    }
}

#[must_use = "an entry does nothing until it is recorded"]
pub struct Entry<'a> {
    actor: &'a Actor,
    event: Event,
    user: Option<UserId>,
    app: Option<AppId>,
    device: Option<DeviceId>,
    details: Value,
}

impl Entry<'_> {
    /// The person whom the entry is about.
    pub fn user(self, user: impl Into<Option<UserId>>) -> Self {
        Self { user: user.into(), ..self }
    }

    pub fn app(self, app: &AppId) -> Self {
        Self { app: Some(app.clone()), ..self }
    }

    pub fn device(self, device: impl Into<Option<DeviceId>>) -> Self {
        Self { device: device.into(), ..self }
    }

    pub fn details(self, details: Value) -> Self {
        Self { details, ..self }
    }

    pub async fn record(self, tx: &mut Tx) -> DbResult<()> {
        sql!(
            "INSERT INTO audit (at, org_id, event, result, actor_id, user_id, app_id, device_id, ip, user_agent, details)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
            self.actor.now,
            self.actor.org,
            self.event,
            self.event.result().to_owned(),
            self.actor.user,
            self.user,
            self.app,
            self.device,
            self.actor.origin.ip.map(|ip| ip.to_string()),
            self.actor.origin.user_agent,
            Json(self.details)
        )
        .run(tx)
        .await
        .map(drop)
    }
}
