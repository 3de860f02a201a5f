//! Records what became of a try: when the next one is due, or that the notice is settled.

use std::time::Duration;

use fieldpass_protocol::time::{DAY, HOUR, MINUTE, Timestamp};
use serde_json::json;

use super::{Claimed, unsent_mail};
use crate::base::db::{DbResult, Tx, sql};
use crate::base::outbound::{DeliveryError, FailureKind, backoff};
use crate::platform::audit::{Actor, Event};
use crate::platform::notices::{self, Notice, NoticeKind};
use crate::platform::state::Platform;

const LONGEST_PAUSE: Duration = MINUTE.saturating_mul(5);
/// After this, a sign-out is given up. An email is kept, and tried only once an hour.
const PATIENCE: Duration = DAY.saturating_mul(3);

pub(super) async fn record(
    platform: &Platform,
    claimed: &Claimed,
    sent: Result<(), DeliveryError>,
) -> DbResult<()> {
    let Claimed { id, destination, tries, .. } = claimed;
    let failure = sent.as_ref().err();
    let mut tx = platform.db.begin().await?;
    let now = platform.now();
    let is_recent = claimed.created_at > platform.steady_time.read().before(PATIENCE);
    let pause = failure.and_then(|failure| pause_before_retry(claimed, failure, is_recent));
    let changed = match pause {
        Some(pause) => {
            sql!("UPDATE notices SET due_at = $2 WHERE id = $1", *id, now + pause).run(&mut tx).await?
        }
        None => sql!("DELETE FROM notices WHERE id = $1", *id).run(&mut tx).await?,
    };
    // Another node has settled it.
    if changed == 0 {
        return tx.commit().await;
    }
    unsent_mail::record(&mut tx, claimed, failure, now).await?;
    match failure.zip(pause) {
        Some((DeliveryError { cause, kind: FailureKind::Postponed, .. }, pause)) => {
            tracing::debug!(%destination, %cause, tries, "a notice is put off for {pause:?}");
        }
        Some((DeliveryError { cause, .. }, pause)) => {
            tracing::warn!(%destination, %cause, tries, "a notice was not taken; trying again in {pause:?}");
        }
        None => log_settled(platform, &mut tx, claimed, failure, now).await?,
    }
    tx.commit().await
}

/// `None` if the hub gives up.
fn pause_before_retry(claimed: &Claimed, failure: &DeliveryError, is_recent: bool) -> Option<Duration> {
    if matches!(failure.kind, FailureKind::Permanent | FailureKind::Expired) {
        return None;
    }
    let longest = if is_recent {
        LONGEST_PAUSE
    } else if notices::is_by_email(&claimed.destination) {
        HOUR
    } else {
        return None;
    };
    Some(backoff(claimed.tries, longest).max(failure.wait))
}

async fn log_settled(
    platform: &Platform,
    tx: &mut Tx,
    claimed: &Claimed,
    failure: Option<&DeliveryError>,
    now: Timestamp,
) -> DbResult<()> {
    let cause = failure.map(DeliveryError::printable_cause);
    match &claimed.notice.0 {
        Notice::About { what: NoticeKind::Email { .. }, .. } if !platform.mail.has_server() => {}
        Notice::About { org, user, what } => {
            let actor = Actor::the_hub(*org, now);
            let event = if failure.is_some() { Event::NoticeFailed } else { Event::NoticeDelivered };
            let details = json!({ "notice": what, "tries": claimed.tries, "cause": cause });
            let entry = actor.did(event).user(*user).details(details);
            match what {
                NoticeKind::BackchannelLogout { app, .. } => entry.app(app).record(tx).await?,
                _ => entry.record(tx).await?,
            }
        }
        Notice::Sealed { .. } if cause.is_some() => {
            tracing::warn!(cause, "an email with a code or a link was not sent")
        }
        Notice::Sealed { .. } | Notice::Chat { .. } => {}
    }
    Ok(())
}
