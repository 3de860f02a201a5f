//! A person's live sign-ins, as IT sees and ends them.

use fieldpass_protocol::ids::{AppId, DeviceId, SessionId, UserId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::access::revocations::{self, EndReason, SessionSet};
use crate::access::{apps, grants};
use crate::base::db::{Conn, sql};
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::hub_roles;
use crate::platform::journal::Revoked;
use crate::platform::state::Platform;
use crate::sign_in::sessions::Session;

#[derive(Serialize, JsonSchema)]
pub struct SignIn {
    pub sid: SessionId,
    pub app: AppId,
    pub device_id: Option<DeviceId>,
    pub has_mfa: bool,
    pub signed_in_at: Timestamp,
    /// When it last got a token.
    pub used_at: Timestamp,
}

/// The hundred that were used last.
pub async fn list(conn: &mut Conn, it: &ItAuthority, id: UserId) -> OpResult<Vec<SignIn>> {
    let user = people::require(conn, it, id).await?;
    let mut apps = apps::of_org(conn, it.org).await?;
    apps.push(apps::load(conn, &hub_roles::console_id()).await?);
    let is_live = |session: &Session| {
        apps.iter().any(|app| {
            app.id == session.app_id
                && !session.has_idled_out(app, it.now)
                && !session.is_too_old(app, it.now)
        })
    };
    let query = sql!(
        "SELECT * FROM sessions WHERE user_id = $1 AND ended_at IS NULL ORDER BY rotated_at DESC LIMIT 100",
        user.id
    );
    let shown = query.all(conn).await?.into_iter().filter(is_live).map(|session| SignIn {
        sid: session.id,
        has_mfa: session.assurance.has_mfa(),
        app: session.app_id,
        device_id: session.device_id,
        signed_in_at: session.signed_in_at,
        used_at: session.rotated_at,
    });
    Ok(shown.collect())
}

/// They keep their access, and may sign in again. Returns how many ended.
pub async fn end_all(platform: &Platform, it: &ItAuthority, id: UserId, reason: &str) -> OpResult<usize> {
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    people::require(&mut tx, it, id).await?;
    it.must_not_be_outranked_by(&grants::live(&mut tx, id, None, it.now).await?, "sign out")?;
    people::mark_signed_out(&mut tx, id, it.now).await?;
    let ended =
        revocations::end_sessions(&mut tx, SessionSet::User(id), EndReason::SignedOut, it.now).await?.len();
    it.did(Event::UserSignedOut)
        .user(id)
        .details(json!({ "reason": reason, "sign_ins_ended": ended }))
        .record(&mut tx)
        .await?;
    platform.journal.record(&mut tx, &[Revoked::SignIns(id)], it.now).await?;
    tx.commit().await?;
    Ok(ended)
}
