//! Decides whether a capture is delivered to its app or held for a reviewer.
//!
//! Access is checked when the capture arrives. A thief can backdate a capture, so its claimed time can get it
//! held, but can never get it delivered.

use fieldpass_protocol::capture::Header;
use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::lease::Lease;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::time::{MINUTE, Timestamp};

use crate::access::apps::App;
use crate::access::change_tracker::gaps::{self, LeaseIssue};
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
/// Terms that they have yet to accept are ignored, so that new terms never hold up queued work.
pub async fn author(
    platform: &Platform,
    conn: &mut Conn,
    app: &App,
    device: &Device,
    author: UserId,
    since: LeaseIssue,
) -> DbResult<Result<Access, HoldReason>> {
    let access = match gate::current_access(platform, conn, app, author, Some(device)).await? {
        Ok(access) => access,
        Err(Denial::AccountDisabled) => return Ok(Err(HoldReason::AuthorDisabled)),
        Err(Denial::AppInactive) => return Ok(Err(HoldReason::RefusedByPolicy)),
        Err(_) => return Ok(Err(HoldReason::AuthorWithoutGrant)),
    };
    let had_gap = gaps::had_gap_since(conn, &access, &app.id, &device.plant_id, since).await?;
    Ok(if had_gap { Err(HoldReason::AuthorWithoutGrant) } else { Ok(access) })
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

/// When a capture is taken to have been made. It is never before the `previous` capture or its lease, and never
/// after `now`.
///
/// If the hub's clock was ahead, any of those times may be in the future. Such a time says nothing, so it is passed
/// over. The phone's own clock is then the best guess left.
pub fn date(header: &Header, lease: Option<&Lease>, previous: Timestamp, now: Timestamp) -> Timestamp {
    let is_possible = |time: &Timestamp| *time <= now + MINUTE;
    let claimed = [header.captured_at(), header.device_time()].into_iter().find(is_possible).unwrap_or(now);
    let floors = [Some(previous), lease.map(|lease| lease.issued_at)];
    floors.into_iter().flatten().filter(is_possible).fold(claimed, Timestamp::max).min(now)
}

#[cfg(test)]
mod tests {
    use fieldpass_protocol::capture::Attachment;
    use fieldpass_protocol::encoding::Digest;
    use fieldpass_protocol::ids::{DeviceId, SessionId};
    use fieldpass_protocol::lease::{DevicePolicy, LeaseId, Operator, TokenBinding};
    use fieldpass_protocol::receipt::HoldReason::{
        LeaseInvalid, OutsideLease, RefusedByPolicy, TimeUncertain,
    };

    use super::*;
    use crate::access::apps::Rules;
    use crate::base::db::Json;
    use crate::base::text::literal;

    const LEASE_END: i64 = 1000;

    fn app(device: DevicePolicy) -> App {
        let rules = Rules { device, ..Rules::named(literal("Field"), Default::default()) };
        App { id: literal("field"), org_id: None, rules: Json(rules), secret_digest: None, policies: None }
    }

    fn lease(policy: DevicePolicy) -> Lease {
        let expires_at = Timestamp::from_millis(LEASE_END);
        Lease {
            device: DeviceId::from_bytes([1; 16]),
            app: literal("field"),
            plant: literal("north"),
            operator: Operator { id: UserId::from_bytes([2; 16]), email: String::new(), name: String::new() },
            roles: Vec::new(),
            permissions: Vec::new(),
            policy,
            judged: None,
            issued_at: Timestamp::from_millis(0),
            expires_at,
            tokens: TokenBinding {
                proof: String::new(),
                digest: Digest::of(b"tokens"),
                sid: SessionId::from_bytes([3; 16]),
                generation: 0,
                ver: 0,
                expires_at,
            },
        }
    }

    fn reading(at: i64) -> Header {
        let lease = LeaseId([0; 12]);
        Header { kind: literal("reading"), lease, uncertain: false, attachments: Vec::new(), skew: 0, at }
    }

    #[test]
    fn a_capture_with_no_lease_is_held() {
        let held = capture(&app(DevicePolicy::default()), None, &reading(0), Timestamp::from_millis(0));
        assert_eq!(held, Some(LeaseInvalid));
    }

    #[test]
    fn a_capture_must_be_known_to_fall_inside_its_lease() {
        let app = app(DevicePolicy::default());
        let lease = lease(DevicePolicy::default());
        for (at, uncertain, arrives_at, expected) in [
            (LEASE_END - 1, false, LEASE_END - 1, None),
            (LEASE_END - 1, false, LEASE_END + 1, None),
            (LEASE_END, false, 0, Some(OutsideLease)),
            (LEASE_END, true, LEASE_END, Some(OutsideLease)),
            (0, true, LEASE_END - 1, None),
            (0, true, LEASE_END, Some(TimeUncertain)),
        ] {
            let header = Header { uncertain, ..reading(at) };
            let held = capture(&app, Some(&lease), &header, Timestamp::from_millis(arrives_at));
            assert_eq!(held, expected, "at {at}, uncertain {uncertain}, arrives at {arrives_at}");
        }
    }

    #[test]
    fn a_capture_is_dated_by_the_times_that_are_possible() {
        const NOW: i64 = 5000;
        const TOMORROW: i64 = 86_400_000;
        for (reckoned, device_time, previous, issued_at, expected) in [
            (3000, 9, 2000, 1000, 3000),
            (1500, 9, 2000, 1000, 2000),
            (500, 9, 0, 1000, 1000),
            (NOW + 7, 9, 2000, 1000, NOW),
            (TOMORROW, 3000, 2000, TOMORROW, 3000),
            (3000, 9, TOMORROW, TOMORROW, 3000),
            (TOMORROW, TOMORROW, 2000, 1000, NOW),
        ] {
            let header = Header { skew: device_time - reckoned, ..reading(reckoned) };
            let lease =
                Lease { issued_at: Timestamp::from_millis(issued_at), ..lease(DevicePolicy::default()) };
            let dated =
                date(&header, Some(&lease), Timestamp::from_millis(previous), Timestamp::from_millis(NOW));
            assert_eq!(dated.millis(), expected, "reckoned at {reckoned}, after {previous}");
        }
    }

    #[test]
    fn both_the_lease_and_the_app_must_allow_its_kind_and_its_attachments() {
        let any = DevicePolicy { attachments: true, ..DevicePolicy::default() };
        let no_files = DevicePolicy { attachments: false, ..any.clone() };
        let only = |kind| DevicePolicy { kinds: Some(vec![literal(kind)]), ..any.clone() };
        let photo = Attachment {
            sha256: Digest::of(b"photo"),
            size: 5,
            name: "meter.jpg".into(),
            media_type: "image/jpeg".into(),
        };
        let header = Header { attachments: vec![photo], ..reading(0) };
        for (case, in_lease, in_app, expected) in [
            ("both allow it", only("reading"), any.clone(), None),
            ("the lease lacks the kind", only("fault"), any.clone(), Some(RefusedByPolicy)),
            ("the app lacks the kind", any.clone(), only("fault"), Some(RefusedByPolicy)),
            ("the lease takes no files", no_files.clone(), any.clone(), Some(RefusedByPolicy)),
            ("the app takes no files", any.clone(), no_files, Some(RefusedByPolicy)),
        ] {
            let held = capture(&app(in_app), Some(&lease(in_lease)), &header, Timestamp::from_millis(0));
            assert_eq!(held, expected, "{case}");
        }
    }
}
