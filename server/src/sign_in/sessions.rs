//! Sign-ins: one row for each person, app and device, however often its tokens are refreshed.

use std::collections::BTreeSet;
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, ProviderId, SessionId, UserId};
use fieldpass_protocol::time::{DAY, MINUTE, Timestamp};
use fieldpass_protocol::words;

use crate::access::apps::{self, App, LONGEST_ACCESS, Rules};
use crate::access::assurance::Assurance;
use crate::access::gate::{self, Access, Applicant, Denial, Purpose};
use crate::access::revocations::{self, Kind, Revocation};
use crate::base::db::{Conn, DbResult, Json, Sql, Topic, Tx, record, sql, word_column};
use crate::directory::devices::Device;
use crate::directory::people::{self, User};
use crate::fronts::hub::Hub;
use crate::platform::notices::{Notice, What};
use crate::sign_in::browsers::{self, HubSignInId, limit};
use crate::sign_in::oauth::codes::Approval;
use crate::sign_in::oauth::scope::Scopes;

/// How long a desktop sign-in is remembered after its last possible token. An app may keep a session of
/// its own for that long, and must still be told when the person leaves.
const REMEMBERED: Duration = DAY.saturating_mul(30);

words! {
    pub enum EndReason {
        SignedOut = "signed_out",
        UserDisabled = "user_disabled",
        GrantRevoked = "grant_revoked",
        ProviderChanged = "provider_changed",
        RulesChanged = "rules_changed",
        DeviceRevoked = "device_revoked",
        TokenReused = "token_reused",
        CodeReused = "code_reused",
        TooManyBrowsers = "too_many_browsers",
    }
}
word_column!(EndReason);

record! {
    pub struct Session {
        pub id: SessionId,
        pub user_id: UserId,
        pub app_id: AppId,
        pub provider_id: ProviderId,
        pub device_id: Option<DeviceId>,
        /// The key that its refresh tokens are bound to.
        pub jkt: Option<Digest>,
        pub scope: Scopes,
        /// The newest refresh token issued.
        pub generation: u32,
        /// Goes up when the person's access changes. A token with a lower one is stale.
        pub ver: u32,
        /// The browser's sign-in to the hub that it came from. A device has none.
        pub hub_sign_in_id: Option<HubSignInId>,
        pub assurance: Json<Assurance>,
        /// When the provider last vouched for the person.
        pub signed_in_at: Timestamp,
        pub rotated_at: Timestamp,
        /// No lease that it was given lasts longer.
        pub lease_until: Timestamp,
        pub end_reason: Option<EndReason>,
    }
}

impl Session {
    /// Bound to no key and on no device.
    pub fn new(approval: &Approval, app: &App, now: Timestamp) -> Self {
        Self {
            id: SessionId::generate(now),
            user_id: approval.user,
            app_id: approval.app.clone(),
            provider_id: approval.provider.clone(),
            device_id: None,
            jkt: None,
            scope: approval.request.scopes.clone(),
            generation: 0,
            ver: 1,
            hub_sign_in_id: approval.hub_sign_in,
            assurance: Json(approval.assurance.clone()),
            signed_in_at: approval.signed_in_at,
            rotated_at: now,
            lease_until: now + app.lease_lifetime(),
            end_reason: None,
        }
    }

    pub fn has_idled_out(&self, app: &App, now: Timestamp) -> bool {
        now.since(self.rotated_at) >= app.refresh_idle()
    }

    /// A device has no such limit, since a bad link must not run one down.
    pub fn is_too_old(&self, app: &App, now: Timestamp) -> bool {
        self.device_id.is_none() && now.since(self.signed_in_at) >= app.sign_in_limits().absolute
    }

    /// For one that is about to begin: whether the person has signed out since the provider vouched for them.
    pub async fn is_overtaken(&self, conn: &mut Conn, user: &User) -> DbResult<bool> {
        let browser_has_left = match self.hub_sign_in_id {
            Some(id) => {
                browsers::find(conn, id).await?.is_none_or(|browser| browser.shut_out.contains(&user.id))
            }
            None => false,
        };
        Ok(browser_has_left || user.was_signed_out_since(self.signed_in_at))
    }

    fn revocation(&self, min_ver: u32) -> Revocation {
        Revocation { app: self.app_id.clone(), sid: self.id, sub: self.user_id.to_string(), min_ver }
    }

    /// What the gate says of this sign-in's person today.
    pub async fn gate(
        &self,
        hub: &Hub,
        conn: &mut Conn,
        app: &App,
        device: Option<&Device>,
        purpose: Purpose,
    ) -> DbResult<Result<Access, Denial>> {
        let user = people::find(conn, self.user_id).await?;
        let applicant =
            Applicant { app, user, provider: &self.provider_id, assurance: &self.assurance, device };
        gate::decide(hub, conn, applicant, purpose).await
    }
}

pub async fn find(conn: &mut Conn, id: SessionId) -> DbResult<Option<Session>> {
    sql!("SELECT * FROM sessions WHERE id = $1", id).optional(conn).await
}

pub async fn insert(tx: &mut Tx, session: &Session) -> DbResult<()> {
    sql!(
        "INSERT INTO sessions (id, user_id, app_id, provider_id, device_id, jkt, scope, generation, ver,
           hub_sign_in_id, assurance, signed_in_at, rotated_at, lease_until)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)",
        session.id,
        session.user_id,
        session.app_id,
        session.provider_id,
        session.device_id,
        session.jkt,
        session.scope,
        session.generation,
        session.ver,
        session.hub_sign_in_id,
        session.assurance,
        session.signed_in_at,
        session.rotated_at,
        session.lease_until
    )
    .run(tx)
    .await?;
    // First, since its lock on the person makes two sign-ins at once count each other.
    people::note_sign_in(tx, session.user_id, session.rotated_at).await?;
    limit::make_room_for(tx, session).await
}

/// Moves from the generation in `session` to `next`. `None` if another request moved or ended it first.
pub async fn rotate(
    tx: &mut Tx,
    session: Session,
    app: &App,
    next: u32,
    now: Timestamp,
) -> DbResult<Option<Session>> {
    let lease_until = session.lease_until.max(now + app.lease_lifetime());
    let update = sql!(
        "UPDATE sessions SET generation = $3, rotated_at = $4, lease_until = $5 WHERE id = $1 AND generation = $2 AND ended_at IS NULL",
        session.id,
        session.generation,
        next,
        now,
        lease_until
    );
    Ok((update.run(tx).await? == 1).then_some(Session {
        generation: next,
        rotated_at: now,
        lease_until,
        ..session
    }))
}

/// Notes a use that rotated nothing.
pub async fn touch(tx: &mut Tx, session: &Session, app: &App, now: Timestamp) -> DbResult<()> {
    let lease_until = session.lease_until.max(now + app.lease_lifetime());
    sql!("UPDATE sessions SET rotated_at = $2, lease_until = $3 WHERE id = $1", session.id, now, lease_until)
        .run(tx)
        .await
        .map(drop)
}

pub enum Which<'a> {
    Browser(HubSignInId),
    One(SessionId),
    User(UserId),
    UsersInApp(&'a [UserId], &'a AppId),
    /// An app's desktop sign-ins that its new rules have no place for. A device hears the gate's word when it next syncs.
    ShutOutBy(&'a AppId, &'a Rules),
    /// An organisation's, in the same way.
    DesktopsInApp(OrgId, &'a AppId),
    DesktopsAtProvider(OrgId, &'a ProviderId),
    UserInBrowser(UserId, HubSignInId),
    UserAtProvider(UserId, &'a ProviderId),
    Device(DeviceId),
    /// These, where they are the device's own.
    OnDevice(DeviceId, &'a [SessionId]),
}

/// Every sign-in ends through here, and its device and its app are told. Returns those that were still live.
pub async fn end(tx: &mut Tx, which: Which<'_>, reason: EndReason, now: Timestamp) -> DbResult<Vec<Session>> {
    let update =
        sql!("UPDATE sessions SET ended_at = $1, end_reason = $2 WHERE ended_at IS NULL", now, reason);
    let update = match which {
        Which::One(id) => update.push(" AND id = ").value(&id),
        Which::Browser(id) => update.push(" AND hub_sign_in_id = ").value(&id),
        Which::User(user) => update.push(" AND user_id = ").value(&user),
        Which::UsersInApp(users, app) => {
            update.push(" AND user_id").within(users).push(" AND app_id || '' = ").value(app)
        }
        Which::ShutOutBy(app, rules) => update
            .push(" AND device_id IS NULL AND app_id = ")
            .value(app)
            .push(" AND NOT (")
            .value(&rules.active)
            .push(" AND provider_id")
            .within(&rules.providers)
            .push(")"),
        Which::DesktopsInApp(org, app) => {
            of_org(update, org).push(" AND device_id IS NULL AND app_id = ").value(app)
        }
        Which::DesktopsAtProvider(org, provider) => {
            of_org(update, org).push(" AND device_id IS NULL AND provider_id = ").value(provider)
        }
        Which::UserInBrowser(user, browser) => {
            update.push(" AND user_id = ").value(&user).push(" AND hub_sign_in_id = ").value(&browser)
        }
        Which::UserAtProvider(user, provider) => {
            update.push(" AND user_id = ").value(&user).push(" AND provider_id = ").value(provider)
        }
        Which::Device(device) => update.push(" AND device_id = ").value(&device),
        Which::OnDevice(device, ids) => {
            update.push(" AND device_id = ").value(&device).push(" AND id").within(ids)
        }
    };
    let ended: Vec<Session> = update.push(" RETURNING *").all(tx).await?;
    wake_devices(tx, &ended);
    revocations::publish(
        tx,
        Kind::Ended,
        ended.iter().map(|session| session.revocation(session.ver + 1)).collect(),
        now,
    )
    .await?;
    for id in ended.iter().map(|session| &session.app_id).collect::<BTreeSet<_>>() {
        let app = apps::load(tx, id).await?;
        for session in
            ended.iter().filter(|session| session.app_id == app.id && app.backchannel_logout_uri.is_some())
        {
            let (user, what) =
                (session.user_id, What::BackchannelLogout { app: app.id.clone(), sid: session.id });
            Notice::About { org: people::org_of(tx, user).await?, user, what }.queue(tx, now).await?;
        }
    }
    Ok(ended)
}

fn of_org(update: Sql, org: OrgId) -> Sql {
    update.push(" AND user_id IN (SELECT id FROM users WHERE org_id = ").value(&org).push(")")
}

/// Makes the app's access tokens stale, for some people or for all. Their holders refresh and carry on.
pub async fn make_stale(tx: &mut Tx, app: &AppId, users: Option<&[UserId]>, now: Timestamp) -> DbResult<()> {
    let in_app = |update: Sql| update.push(" AND app_id || '' = ").value(app);
    outdate(tx, now, |update| {
        users.into_iter().fold(in_app(update), |update, users| update.push(" AND user_id").within(users))
    })
    .await
}

/// The same for one organisation's people, in one app or in all.
pub async fn make_stale_in(tx: &mut Tx, org: OrgId, app: Option<&AppId>, now: Timestamp) -> DbResult<()> {
    outdate(tx, now, |update| of_org(update, org).filter(" AND app_id || '' = ", &app.cloned())).await
}

async fn outdate(tx: &mut Tx, now: Timestamp, narrow: impl FnOnce(Sql) -> Sql) -> DbResult<()> {
    let update = sql!(
        "UPDATE sessions SET ver = CASE WHEN ver < $2 THEN $2 ELSE ver + 1 END
         WHERE ended_at IS NULL AND (device_id IS NOT NULL OR rotated_at > $1)",
        // Any older sign-in has no token left.
        now - LONGEST_ACCESS - MINUTE,
        // The time, so that it is above any `ver` that a restored database has forgotten.
        now.seconds()
    );
    let stale: Vec<Session> = narrow(update).push(" RETURNING *").all(tx).await?;
    wake_devices(tx, &stale);
    revocations::publish(
        tx,
        Kind::Stale,
        stale.iter().map(|session| session.revocation(session.ver)).collect(),
        now,
    )
    .await
}

fn wake_devices(tx: &mut Tx, sessions: &[Session]) {
    sessions
        .iter()
        .filter_map(|session| session.device_id)
        .for_each(|device| tx.announce(Topic::device(device)));
}

/// A device's sign-ins stay: they are how the hub knows who worked on it.
pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    for app in sql!("SELECT * FROM apps").all::<App>(tx).await? {
        let oldest = now - app.sign_in_limits().absolute - REMEMBERED;
        sql!(
            "DELETE FROM sessions WHERE device_id IS NULL AND app_id = $1 AND signed_in_at < $2",
            app.id,
            oldest
        )
        .run(tx)
        .await?;
    }
    Ok(())
}
