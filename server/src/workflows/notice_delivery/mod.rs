//! Sends the notices that are due. A destination that hangs delays only its own notices.

mod backchannel;
mod email;
mod outcome;
pub mod unsent_mail;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::time::Timestamp;
use futures_util::FutureExt;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::base::db::{DbResult, Json, Topic, record, sql};
use crate::base::outbound::DeliveryError;
use crate::directory::orgs::invitations;
use crate::field::alerts::channels;
use crate::platform::notices::{self, Letter, Notice, NoticeId, NoticeKind};
use crate::platform::state::Platform;
use crate::sign_in::state::SignInState;

/// How many notices each node sends to one destination at a time.
const AT_ONCE: usize = 8;
/// Email has three destinations, and Microsoft 365 allows a mailbox three connections.
const EMAILS_AT_ONCE: usize = 1;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const SEND_TIMEOUT: Duration = Duration::from_secs(20);
/// A claimed notice is due again after this, in case its node dies.
const CLAIM: Duration = Duration::from_secs(30);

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
    let due = sql!("SELECT DISTINCT destination FROM notices WHERE due_at <= $1", state.now());
    for (destination,) in due.all::<(String,)>(&mut state.db.read()).await? {
        let at_once = if notices::is_by_email(&destination) { EMAILS_AT_ONCE } else { AT_ONCE };
        let semaphore = sending
            .semaphores
            .entry(destination.clone())
            .or_insert_with(|| Arc::new(Semaphore::new(at_once)));
        let permits: Vec<_> =
            std::iter::from_fn(|| semaphore.clone().try_acquire_owned().ok()).take(at_once).collect();
        if permits.is_empty() {
            continue;
        }
        for (claimed, permit) in claim(state, &destination, permits.len()).await?.into_iter().zip(permits) {
            let state = state.clone();
            sending.tasks.spawn(async move {
                if let Err(error) = send_while_due(&state, claimed).await {
                    tracing::warn!(%error, "cannot note what became of a notice; it will be sent again");
                }
                drop(permit);
            });
        }
    }
    Ok(())
}

async fn claim(platform: &Platform, destination: &str, most: usize) -> DbResult<Vec<Claimed>> {
    let mut tx = platform.db.begin().await?;
    let now = platform.now();
    // The outer test of due_at is what keeps two nodes from claiming one row.
    let claim = sql!(
        "UPDATE notices SET due_at = $3, tries = tries + 1 WHERE due_at <= $2 AND id IN
           (SELECT id FROM notices WHERE destination = $1 AND due_at <= $2 ORDER BY due_at LIMIT $4) RETURNING *",
        destination.to_owned(),
        now,
        now + CLAIM,
        most as u64
    );
    let claimed = claim.all(&mut tx).await?;
    tx.commit().await.map(|()| claimed)
}

/// Sends `first`, and then any more that are due for its destination. A long queue is thus not searched again for
/// each notice in it.
async fn send_while_due(state: &SignInState, first: Claimed) -> DbResult<()> {
    let mut next = Some(first);
    while let Some(claimed) = next {
        let sent = tokio::select! {
            sent = send(state, &claimed) => sent,
            () = tokio::time::sleep(SEND_TIMEOUT) => Err(DeliveryError::temporary("it did not answer in time")),
            () = state.db.bus.closed() => Err(DeliveryError::temporary("the hub was stopping")),
        };
        outcome::record(state, &claimed, sent).await?;
        let is_stopping = state.db.bus.closed().now_or_never().is_some();
        next = if is_stopping { None } else { claim(state, &claimed.destination, 1).await?.pop() };
    }
    Ok(())
}

async fn send(state: &SignInState, Claimed { id, notice, .. }: &Claimed) -> Result<(), DeliveryError> {
    let (user, what) = match &notice.0 {
        Notice::About { user, what, .. } => (*user, what),
        Notice::Chat { channel, message } => return channels::send(state, *channel, message).await,
        Notice::Sealed { letter, .. } => {
            return state.mail.send(*id, Letter::unseal(&state.keys, letter)?).await;
        }
    };
    match what {
        NoticeKind::BackchannelLogout { app, sid } => backchannel::log_out(state, app, user, *sid).await,
        NoticeKind::Email { message } => email::send(state, *id, user, *message).await,
        NoticeKind::Invitation => invitations::send(state, *id, user).await,
        NoticeKind::ProviderSignOut { provider, subject } => {
            let provider = state.provider_clients.get(provider);
            provider
                .ok_or_else(|| DeliveryError::temporary("the settings have no such provider"))?
                .sign_out(subject, state.now())
                .await
        }
    }
}
