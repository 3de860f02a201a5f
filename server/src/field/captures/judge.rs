//! Whether a capture goes to the app or to a reviewer.
//!
//! Standing is judged at arrival. A thief can backdate, so the time that a capture claims can count
//! against it but never for it.

use fieldpass_protocol::capture::Header;
use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::lease::Lease;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::time::Timestamp;

use crate::access::apps::App;
use crate::access::change_tracker;
use crate::access::gate::{self, Access, Denial};
use crate::base::db::{Conn, DbResult};
use crate::directory::devices::Device;
use crate::platform::state::Platform;

pub fn device(device: &Device) -> Option<HoldReason> {
    device.is_revoked().then_some(if device.forgotten {
        HoldReason::DeviceForgotten
    } else {
        HoldReason::DeviceRevoked
    })
}

/// The author must have access now, and must have had it without a break `since` their lease was issued.
/// New terms do not count, so they never strand queued work.
pub async fn author(
    platform: &Platform,
    conn: &mut Conn,
    app: &App,
    device: &Device,
    author: UserId,
    since: Timestamp,
) -> DbResult<Result<Access, HoldReason>> {
    let access = match gate::standing(platform, conn, app, author, Some(device)).await? {
        Ok(access) => access,
        Err(Denial::AccountDisabled) => return Ok(Err(HoldReason::AuthorDisabled)),
        Err(Denial::AppInactive) => return Ok(Err(HoldReason::RefusedByPolicy)),
        Err(_) => return Ok(Err(HoldReason::AuthorWithoutGrant)),
    };
    let is_unbroken = access.grants.iter().any(|grant| grant.unbroken_since <= since)
        || !change_tracker::had_gap_since(conn, author, &app.id, &device.plant_id, since).await?;
    Ok(if is_unbroken { Ok(access) } else { Err(HoldReason::AuthorWithoutGrant) })
}

pub fn capture(app: &App, lease: Option<&Lease>, header: &Header, now: Timestamp) -> Option<HoldReason> {
    let Some(lease) = lease else { return Some(HoldReason::LeaseInvalid) };
    let allowed = [&lease.policy, &app.device].iter().all(|policy| {
        policy.allows_kind(&header.kind) && (policy.attachments || header.attachments.is_empty())
    });
    if header.captured_at() >= lease.expires_at {
        Some(HoldReason::OutsideLease)
    } else if header.uncertain && now >= lease.expires_at {
        Some(HoldReason::TimeUncertain)
    } else {
        (!allowed).then_some(HoldReason::RefusedByPolicy)
    }
}
