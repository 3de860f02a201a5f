//! The audit log. An entry is written in the transaction of the change that it records, and the
//! database refuses to update or delete one.

pub mod chain;
pub mod export;
pub mod feed;
pub mod list;
pub mod mark;
mod named;
pub mod verify;

use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use serde_json::Value;

use crate::base::db::{Conn, DbResult, ROWS_AT_ONCE, Sql, Tx, sql, word_column};
use crate::base::text::Email;
use crate::platform::origin::Origin;

words! {
    pub enum Event {
        OrgCreated = "org.created",
        OrgRenamed = "org.renamed",
        SecurityChanged = "security.changed",
        AppOffered = "offer.made",
        OfferAccepted = "offer.accepted",
        OfferEnded = "offer.ended",
        UserInvited = "user.invited",
        FactorAdded = "factor.added",
        FactorRemoved = "factor.removed",
        FactorProved = "factor.proved",
        FactorFailed = "factor.failed",
        RecoveryBegun = "recovery.begun",
        RecoveryFinished = "recovery.finished",
        PasswordChanged = "password.changed",
        PasswordFailed = "password.failed",
        AccountLocked = "account.locked",
        IdentityLinked = "identity.linked",
        IdentityUnlinked = "identity.unlinked",
        HubBackedUp = "hub.backed_up",
        HubRestored = "hub.restored",
        PlantCreated = "plant.created",
        PlantRenamed = "plant.renamed",
        PlantUpdated = "plant.updated",
        PlantDeleted = "plant.deleted",
        AppCreated = "app.created",
        AppUpdated = "app.updated",
        ServiceTokenCreated = "service_token.created",
        ServiceTokenRevoked = "service_token.revoked",
        ApiTokenCreated = "api_token.created",
        ApiTokenRevoked = "api_token.revoked",
        ServiceTokenRotated = "service_token.rotated",
        ApiTokenUpdated = "api_token.updated",
        ApiTokenIssued = "api_token.issued",
        ApiTokenSuspended = "api_token.suspended",
        KeyCreated = "key.created",
        KeysWithdrawn = "key.withdrawn",
        UserCreated = "user.created",
        UserDisabled = "user.disabled",
        UserEnabled = "user.enabled",
        UserSignedOut = "user.signed_out",
        PeopleImported = "import.applied",
        AuditExported = "audit.exported",
        ChainBroken = "audit.chain_broken",
        UserMoved = "user.provider_changed",
        UserMerged = "user.merged",
        UserTransferred = "user.transferred",
        IdentityBound = "identity.bound",
        IdentityReleased = "identity.released",
        GrantCreated = "grant.created",
        GrantRevoked = "grant.revoked",
        UserUpdated = "user.updated",
        AccessChanged = "access.changed",
        RoleWithheld = "exclusion.created",
        ExclusionEnded = "exclusion.ended",
        EmergencyAccess = "access.emergency",
        ChartPublished = "chart.published",
        TemplateSet = "template.set",
        GroupChanged = "group.changed",
        RequestFiled = "request.filed",
        RequestApproved = "request.approved",
        RequestRejected = "request.rejected",
        RequestWithdrawn = "request.withdrawn",
        PoliciesSaved = "policies.saved",
        PolicyDenied = "policy.denied",
        GovernanceChanged = "governance.changed",
        ReviewOpened = "review.opened",
        ReviewDecided = "review.decided",
        ReviewSigned = "review.signed",
        ReviewCancelled = "review.cancelled",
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
        CapturesErased = "capture.erased",
        CaptureReviewed = "capture.reviewed",
        CaptureAmended = "capture.amended",
        RecordsExported = "records.exported",
        AttachmentFailed = "attachment.failed",
        WebhookCreated = "webhook.created",
        WebhookDeleted = "webhook.deleted",
        WebhookReplayed = "webhook.replayed",
        ThresholdCreated = "threshold.created",
        ThresholdDeleted = "threshold.deleted",
        AlertAcknowledged = "alert.acknowledged",
        ChannelCreated = "channel.created",
        ChannelDeleted = "channel.deleted",
    }
}

words! {
    #[derive(Default, schemars::JsonSchema)]
    #[schemars(rename = "Verdict")]
    pub enum EventResult {
        #[default]
        Success = "success",
        Denied = "denied",
        Error = "error",
    }
}
word_column!(EventResult);

impl Event {
    fn result(self) -> EventResult {
        match self {
            Self::LoginDenied
            | Self::TokenDenied
            | Self::TokenReused
            | Self::CodeReused
            | Self::PolicyDenied
            | Self::FactorFailed
            | Self::PasswordFailed
            | Self::AccountLocked
            | Self::ApiTokenSuspended
            | Self::SyncDenied => EventResult::Denied,
            Self::NoticeFailed | Self::ChainBroken => EventResult::Error,
            _ => EventResult::Success,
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

    pub fn did(&self, event: Event) -> NewEntry<'_> {
        self.entry(event.to_string(), event.result())
    }

    /// For an event that is not one of the hub's own.
    pub fn entry(&self, event: String, result: EventResult) -> NewEntry<'_> {
        NewEntry {
            actor: self,
            event,
            result,
            user: None,
            own_email: None,
            app: None,
            device: None,
            details: Value::Object(Default::default()),
        }
    }
}

#[must_use = "an entry does nothing until it is recorded"]
pub struct NewEntry<'a> {
    actor: &'a Actor,
    event: String,
    result: EventResult,
    user: Option<UserId>,
    own_email: Option<String>,
    app: Option<AppId>,
    device: Option<DeviceId>,
    details: Value,
}

impl NewEntry<'_> {
    /// The person whom the entry is about.
    pub fn user(self, user: impl Into<Option<UserId>>) -> Self {
        Self { user: user.into(), ..self }
    }

    /// Says that the entry is about its actor. Giving their address saves looking it up.
    pub fn about_self(self, email: &Email) -> Self {
        Self { user: self.actor.user, own_email: Some(email.to_string()), ..self }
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
        record_all(tx, &[self]).await
    }

    fn append_row(&self, insert: Sql) -> Sql {
        let Actor { org, user: actor, origin, now } = self.actor;
        let insert = insert
            .push("(")
            .value(now)
            .and(org)
            .and(&self.event)
            .and(&self.result)
            .and(actor)
            .and(&self.user)
            .and(&self.app)
            .and(&self.device)
            .and(&origin.ip.map(|ip| ip.to_string()))
            .and(&origin.user_agent)
            .and(&self.details.to_string());
        let insert = self.append_email(insert, actor);
        self.append_email(insert, &self.user).push(")")
    }

    /// The address is copied into the entry, so that a later change of address does not change what the entry says.
    fn append_email(&self, insert: Sql, user: &Option<UserId>) -> Sql {
        match &self.own_email {
            Some(email) => insert.and(email),
            None => insert.push(", (SELECT email FROM users WHERE id = ").value(user).push(")"),
        }
    }
}

pub async fn record_all(tx: &mut Tx, entries: &[NewEntry<'_>]) -> DbResult<()> {
    for chunk in entries.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO audit (at, org_id, event, result, actor_id, user_id, app_id, device_id, ip, user_agent, details,
               actor_email, user_email) VALUES "
        );
        insert.list(chunk, |insert, entry| entry.append_row(insert)).run(tx).await?;
    }
    Ok(())
}

/// The organisation that the hub was set up for. Its log takes the entries that belong to no other.
pub async fn first_org(conn: &mut Conn) -> DbResult<Option<OrgId>> {
    Ok(sql!("SELECT id FROM orgs ORDER BY created_at, id LIMIT 1").optional(conn).await?.map(|(id,)| id))
}
