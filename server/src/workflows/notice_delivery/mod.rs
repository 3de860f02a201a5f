//! Sends the notices that are due. A destination that hangs delays only its own notices.

mod backchannel;
mod email;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::time::{DAY, HOUR, MINUTE, Timestamp};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::base::db::{DbResult, Json, Topic, record, sql};
use crate::base::outbound::DeliveryError;
use crate::directory::orgs::invitations;
use crate::platform::audit::{Actor, Event};
use crate::platform::notices::{Letter, Notice, NoticeId, NoticeKind};
use crate::platform::state::Platform;
use crate::sign_in::state::SignInState;

/// How many notices each node sends to one destination at a time.
const AT_ONCE: usize = 8;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const SEND_TIMEOUT: Duration = Duration::from_secs(20);
/// A claimed notice is due again after this, in case its node dies.
const CLAIM: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = MINUTE.saturating_mul(5);
const GIVE_UP_AFTER: Duration = DAY.saturating_mul(3);

record! {
    struct Claimed {
        id: NoticeId,
        destination: String,
        notice: Json<Notice>,
        created_at: Timestamp,
        tries: u32,
    }
}

#[derive(Default)]
struct Sending {
    tasks: JoinSet<()>,
    /// By destination.
    semaphores: HashMap<String, Arc<Semaphore>>,
}

/// Returns once the hub is stopping and unfinished notices have been queued again for the next start.
pub async fn send_until_stopped(state: &Arc<SignInState>) {
    let queued = state.db.bus.subscribe(vec![Topic::notices()]);
    let mut sending = Sending::default();
    loop {
        if let Err(error) = start_due(state, &mut sending).await {
            tracing::warn!(%error, "cannot read the notices that are due; trying again");
        }
        tokio::select! {
            biased;
            () = state.db.bus.closed() => break,
            Some(_) = sending.tasks.join_next() => {}
            _ = queued.changed_before(Instant::now() + POLL_INTERVAL) => {}
        }
    }
    while sending.tasks.join_next().await.is_some() {}
}

async fn start_due(state: &Arc<SignInState>, sending: &mut Sending) -> DbResult<()> {
    let now = state.now();
    let due = sql!("SELECT DISTINCT destination FROM notices WHERE due_at <= $1", now);
    for (destination,) in due.all::<(String,)>(&mut state.db.read()).await? {
        let semaphore = sending
            .semaphores
            .entry(destination.clone())
            .or_insert_with(|| Arc::new(Semaphore::new(AT_ONCE)));
        let permits: Vec<_> =
            std::iter::from_fn(|| semaphore.clone().try_acquire_owned().ok()).take(AT_ONCE).collect();
        if permits.is_empty() {
            continue;
        }
        let mut tx = state.db.begin().await?;
        // The outer test of due_at is what keeps two nodes from claiming one row.
        let claim = sql!(
            "UPDATE notices SET due_at = $3, tries = tries + 1 WHERE due_at <= $2 AND id IN
               (SELECT id FROM notices WHERE destination = $1 AND due_at <= $2 ORDER BY due_at LIMIT $4) RETURNING *",
            destination,
            now,
            now + CLAIM,
            permits.len() as u64
        );
        let claimed: Vec<Claimed> = claim.all(&mut tx).await?;
        tx.commit().await?;
        for (claimed, permit) in claimed.into_iter().zip(permits) {
            let state = state.clone();
            sending.tasks.spawn(async move {
                let sent = tokio::select! {
                    sent = send(&state, &claimed.notice) => sent,
                    () = tokio::time::sleep(SEND_TIMEOUT) => Err(DeliveryError::temporary("it did not answer in time")),
                    () = state.db.bus.closed() => Err(DeliveryError::temporary("the hub was stopping")),
                };
                if let Err(error) = record_delivery(&state, &claimed, sent).await {
                    tracing::warn!(%error, "cannot note what became of a notice; it will be sent again");
                }
                drop(permit);
            });
        }
    }
    Ok(())
}

async fn send(state: &SignInState, notice: &Notice) -> Result<(), DeliveryError> {
    let (user, what) = match notice {
        Notice::About { user, what, .. } => (*user, what),
        Notice::Sealed { letter } => return state.mail.send(Letter::unseal(&state.keys, letter)?).await,
    };
    match what {
        NoticeKind::BackchannelLogout { app, sid } => backchannel::log_out(state, app, user, *sid).await,
        NoticeKind::Email { message } => email::send(state, user, *message).await,
        NoticeKind::Invitation => invitations::send(state, user).await,
        NoticeKind::ProviderSignOut { provider, subject } => {
            let provider = state.provider_clients.get(provider);
            provider
                .ok_or_else(|| DeliveryError::temporary("the settings have no such provider"))?
                .sign_out(subject, state.now())
                .await
        }
    }
}

async fn record_delivery(
    platform: &Platform,
    claimed: &Claimed,
    sent: Result<(), DeliveryError>,
) -> DbResult<()> {
    let Claimed { id, destination, notice, created_at, tries } = claimed;
    let mut tx = platform.db.begin().await?;
    let now = platform.now();
    let event = match &sent {
        Ok(()) => Event::NoticeDelivered,
        Err(DeliveryError { cause, retry_after: Some(asked) }) if now.since(*created_at) < GIVE_UP_AFTER => {
            let backoff = Duration::from_secs(1 << tries.saturating_sub(1).min(16)).min(LONGEST_PAUSE);
            let pause = backoff.max((*asked).min(HOUR));
            tracing::warn!(%destination, %cause, tries, "a notice was not taken; trying again in {pause:?}");
            sql!("UPDATE notices SET due_at = $2 WHERE id = $1", *id, now + pause).run(&mut tx).await?;
            return tx.commit().await;
        }
        Err(_) => Event::NoticeFailed,
    };
    let is_settled = sql!("DELETE FROM notices WHERE id = $1", *id).run(&mut tx).await? == 1;
    let cause = sent.err().map(|failure| failure.cause);
    match &notice.0 {
        Notice::About { what: NoticeKind::Email { .. }, .. } if !platform.mail.has_server() => {}
        Notice::About { org, user, what } if is_settled => {
            let actor = Actor::the_hub(*org, now);
            let entry = actor
                .did(event)
                .user(*user)
                .details(json!({ "notice": what, "tries": tries, "cause": cause }));
            match what {
                NoticeKind::BackchannelLogout { app, .. } => entry.app(app).record(&mut tx).await?,
                _ => entry.record(&mut tx).await?,
            }
        }
        Notice::Sealed { .. } if cause.is_some() => {
            tracing::warn!(cause, "an email with a code or a link was not sent")
        }
        _ => {}
    }
    tx.commit().await
}
