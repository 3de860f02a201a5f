//! Sign-ins: one row for each person, app and device, however often its tokens are refreshed.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, DeviceId, ProviderId, SessionId, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;

use super::scope::Scopes;
use crate::access::gate::{self, Access, Applicant, Denial, Purpose};
use crate::apps::App;
use crate::db::{Conn, DbResult, Topic, Tx, record, sql, word_column};
use crate::devices::Device;
use crate::hub::Hub;
use crate::people;

words! {
    pub enum EndReason {
        SignedOut = "signed_out",
        UserDisabled = "user_disabled",
        GrantRevoked = "grant_revoked",
        DeviceRevoked = "device_revoked",
        TokenReused = "token_reused",
        CodeReused = "code_reused",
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
        pub authenticated_at: Timestamp,
        pub rotated_at: Timestamp,
        pub end_reason: Option<EndReason>,
    }
}

impl Session {
    pub fn has_idled_out(&self, app: &App, now: Timestamp) -> bool {
        now.since(self.rotated_at) >= app.refresh_idle()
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
        gate::decide(hub, conn, Applicant { app, user, provider: &self.provider_id, device }, purpose).await
    }
}

pub async fn find(conn: &mut Conn, id: SessionId) -> DbResult<Option<Session>> {
    sql!("SELECT * FROM sessions WHERE id = $1", id).optional(conn).await
}

pub async fn insert(tx: &mut Tx, session: &Session) -> DbResult<()> {
    sql!(
        "INSERT INTO sessions (id, user_id, app_id, provider_id, device_id, jkt, scope, generation, ver, authenticated_at, rotated_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        session.id,
        session.user_id,
        session.app_id,
        session.provider_id,
        session.device_id,
        session.jkt,
        session.scope,
        session.generation,
        session.ver,
        session.authenticated_at,
        session.rotated_at
    )
    .run(tx)
    .await
    .map(drop)
}

/// Moves from the generation in `session` to `next`. `None` if another request moved or ended it first.
pub async fn rotate(tx: &mut Tx, session: &Session, next: u32, now: Timestamp) -> DbResult<Option<Session>> {
    sql!(
        "UPDATE sessions SET generation = $3, rotated_at = $4 WHERE id = $1 AND generation = $2 AND ended_at IS NULL RETURNING *",
        session.id,
        session.generation,
        next,
        now
    )
    .optional(tx)
    .await
}

pub enum Which<'a> {
    One(SessionId),
    User(UserId),
    UserInApp(UserId, &'a AppId),
    Device(DeviceId),
    /// These, where they are the device's own.
    OnDevice(DeviceId, &'a [SessionId]),
}

/// Every sign-in ends through here. Returns those that were still live.
pub async fn end(tx: &mut Tx, which: Which<'_>, reason: EndReason, now: Timestamp) -> DbResult<Vec<Session>> {
    let update =
        sql!("UPDATE sessions SET ended_at = $1, end_reason = $2 WHERE ended_at IS NULL", now, reason);
    let update = match which {
        Which::One(id) => update.push(" AND id = ").value(&id),
        Which::User(user) => update.push(" AND user_id = ").value(&user),
        Which::UserInApp(user, app) => {
            update.push(" AND user_id = ").value(&user).push(" AND app_id = ").value(app)
        }
        Which::Device(device) => update.push(" AND device_id = ").value(&device),
        Which::OnDevice(device, ids) => {
            update.push(" AND device_id = ").value(&device).push(" AND id").within(ids)
        }
    };
    let ended: Vec<Session> = update.push(" RETURNING *").all(tx).await?;
    ended
        .iter()
        .filter_map(|session| session.device_id)
        .for_each(|device| tx.announce(Topic::device(device)));
    Ok(ended)
}

/// Makes the app's access tokens stale, for one person or for all. Their holders refresh and carry on.
pub async fn make_stale(tx: &mut Tx, app: &AppId, user: Option<UserId>) -> DbResult<()> {
    let update = sql!("UPDATE sessions SET ver = ver + 1 WHERE ended_at IS NULL AND app_id = $1", *app);
    let devices: Vec<(Option<DeviceId>,)> =
        update.filter(" AND user_id = ", &user).push(" RETURNING device_id").all(tx).await?;
    devices.into_iter().filter_map(|(device,)| device).for_each(|device| tx.announce(Topic::device(device)));
    Ok(())
}
