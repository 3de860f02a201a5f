//! Gaps in a person's access to an app at a plant. Work under a lease from before a gap is held.
//!
//! Which came first is not judged by the clock, which may have jumped between the two. A gap raises the `ver` of the
//! person's sign-ins, and each lease carries the `ver` that it was issued at.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::{AppId, PlantId, SessionId, UserId};
use fieldpass_protocol::lease::Lease;
use fieldpass_protocol::time::Timestamp;

use crate::access::gate::Access;
use crate::base::db::{Conn, DbResult, ExclusiveTx, ROWS_AT_ONCE, sql};

/// Who has just lost their last role, by app and plant.
pub type Gaps = BTreeMap<(AppId, PlantId), Vec<UserId>>;

/// Call it after their sign-ins have been ended or made stale.
pub async fn record(tx: &mut ExclusiveTx, gaps: Gaps, now: Timestamp) -> DbResult<()> {
    for ((app, plant), mut users) in gaps {
        users.dedup();
        for users in users.chunks(ROWS_AT_ONCE) {
            sql!(
                "INSERT INTO access_gaps (at, app_id, plant_id, is_in_sessions, user_id) VALUES ",
                now,
                app,
                plant
            )
            .list(users, |insert, user| insert.push("($1, $2, $3, TRUE").and(user).push(")"))
            .push(" ON CONFLICT (user_id, app_id, plant_id) DO UPDATE SET at = $1, is_in_sessions = TRUE")
            .run(tx)
            .await?;
            let mark = sql!(
                "UPDATE sessions SET unbroken_from_ver = CASE WHEN ended_at IS NULL THEN ver ELSE $3 END
                 WHERE device_id IS NOT NULL AND app_id || '' = $1
                   AND (SELECT plant_id FROM devices WHERE id = device_id) = $2 AND user_id",
                app,
                plant,
                u32::MAX
            );
            mark.within(users).run(tx).await?;
        }
    }
    Ok(())
}

/// When a lease was issued, by the clock and by its sign-in's count.
#[derive(Clone, Copy)]
pub struct LeaseIssue {
    pub at: Timestamp,
    /// The sign-in and its `ver`, if they are known.
    pub sign_in: Option<(SessionId, u32)>,
}

impl From<&Lease> for LeaseIssue {
    fn from(lease: &Lease) -> Self {
        Self { at: lease.issued_at, sign_in: Some((lease.tokens.sid, lease.tokens.ver)) }
    }
}

/// Whether someone who has `access` now has been without any role in the app at the plant since the lease.
pub async fn had_gap_since(
    conn: &mut Conn,
    access: &Access,
    app: &AppId,
    plant: &PlantId,
    lease: LeaseIssue,
) -> DbResult<bool> {
    let (sid, ver) = lease.sign_in.unzip();
    let latest_gap = sql!(
        "SELECT at, is_in_sessions, (SELECT unbroken_from_ver FROM sessions WHERE id = $4)
         FROM access_gaps WHERE user_id = $1 AND app_id = $2 AND plant_id = $3",
        access.user.id,
        *app,
        *plant,
        sid
    );
    Ok(match latest_gap.optional::<(Timestamp, bool, Option<u32>)>(conn).await? {
        None => false,
        Some((_, true, Some(unbroken_from))) => ver < Some(unbroken_from),
        // The gap is an old one, or a restored hub has forgotten the sign-in.
        Some((gap_at, ..)) => {
            gap_at > lease.at && access.grants.iter().all(|grant| grant.unbroken_since > lease.at)
        }
    })
}
