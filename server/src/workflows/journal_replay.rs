//! Replays the journal: revokes whatever its lines name that the database still has as live.

use std::collections::BTreeMap;
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{DeviceId, UserId};
use fieldpass_protocol::time::Timestamp;
use tokio::time::Instant;

use crate::access::change_tracker::ChangeTracker;
use crate::access::exclusions::Exclusion;
use crate::access::grants::Grant;
use crate::access::tokens::service_tokens;
use crate::access::{app_settings, effective, granting, offers};
use crate::base::db::{DbResult, ExclusiveTx, Topic};
use crate::base::start_error::StartError;
use crate::directory::people;
use crate::field::alerts::channels;
use crate::field::devices::revoke;
use crate::platform::audit::Actor;
use crate::platform::ids::{ApiTokenId, GrantId, ServiceTokenId};
use crate::platform::journal::{self, Comparison, Journal, JournalLine, LostRole, Revoked};
use crate::platform::keys::rotation;
use crate::platform::state::Platform;
use crate::sign_in::accounts::{linking, passwords};
use crate::sign_in::factors::{self, recovery};
use crate::sign_in::sign_out;
use crate::workflows::api_tokens::revoking;
use crate::workflows::key_withdrawal;
use crate::workflows::people::{off_boarding, provider_change};
use crate::workflows::webhooks;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps this node's journal file complete. If the database goes back in time, as in a failover, this replays what it
/// lost.
pub async fn follow(platform: &Platform) {
    let changes = platform.db.bus.subscribe(vec![Topic::journal()]);
    let mut is_failing = false;
    let step = async || {
        if !platform.journal.copy_new(&mut platform.db.read()).await? {
            let mut tx = platform.db.begin_exclusive().await?;
            reconcile(&platform.journal, &mut tx, platform.now()).await?;
            rotation::begin_epoch_if_keyless(&mut tx, &platform.keys.master, platform.now()).await?;
            // If this fails, the last line copied is not in the database, so the next poll tries again.
            tx.commit().await?;
        }
        Ok::<_, StartError>(())
    };
    loop {
        let result = step().await;
        if let (Err(error), false) = (&result, is_failing) {
            tracing::warn!(%error, "cannot keep the revocation journal up to date; trying again");
        }
        is_failing = result.is_err();
        changes.changed_before(Instant::now() + POLL_INTERVAL).await;
    }
}

/// Replays the revocations that only the journal's file has, and brings the file up to date. Returns how many things
/// were revoked again.
pub async fn reconcile(journal: &Journal, tx: &mut ExclusiveTx, now: Timestamp) -> Result<usize, StartError> {
    let comparison = journal.compare(tx).await?;
    replay_and_catch_up(journal, tx, comparison, now).await
}

/// The same, for a backup that has just been loaded. What a backup lacks came after it, whatever the clock showed then.
pub async fn reconcile_restored(
    journal: &Journal,
    tx: &mut ExclusiveTx,
    made_at: Timestamp,
    now: Timestamp,
) -> Result<usize, StartError> {
    let mut comparison = journal.compare(tx).await?;
    for line in &mut comparison.missed {
        line.at = line.at.max(made_at.shifted(1));
    }
    replay_and_catch_up(journal, tx, comparison, now).await
}

async fn replay_and_catch_up(
    journal: &Journal,
    tx: &mut ExclusiveTx,
    mut comparison: Comparison,
    now: Timestamp,
) -> Result<usize, StartError> {
    let replayed = replay(tx, std::mem::take(&mut comparison.missed), now).await?;
    if replayed > 0 {
        tracing::warn!("the database went back in time: replayed {replayed} revocations from the journal");
    }
    journal.catch_up(tx, comparison).await?;
    Ok(replayed)
}

/// `lines` are oldest first.
async fn replay(tx: &mut ExclusiveTx, lines: Vec<JournalLine>, now: Timestamp) -> Result<usize, StartError> {
    let mut pending = PendingReplays::default();
    let mut replayed = 0;
    for JournalLine { at, what } in lines {
        match what {
            Revoked::JournalOf(_) | Revoked::BackupBegun(_) | Revoked::GapSince(_) => {}
            Revoked::Device(id) => pending.devices.push(id),
            Revoked::User(id) => drop(pending.users.insert(id, at)),
            Revoked::Grant(id) => pending.grants.push(id),
            Revoked::Inherited(lost) => pending.inherited.push(lost),
            Revoked::ServiceToken(id) => pending.service_tokens.push(id),
            Revoked::ApiToken(id) => pending.api_tokens.push(id),
            Revoked::SigningKey(kid) => pending.keys.push(kid),
            Revoked::ClientSecret(digest) => pending.secrets.push(digest),
            Revoked::Webhook(id) => replayed += webhooks::replay_deletions(tx, &[id], at).await?,
            Revoked::Channel(id) => replayed += usize::from(channels::replay_deletion(tx, id, at).await?),
            Revoked::SignIns(id) => drop(pending.sign_ins.insert(id, at)),
            Revoked::Factor(id) => replayed += usize::from(factors::replay_removal(tx, id).await?),
            Revoked::Factors(user) => replayed += usize::from(recovery::replay_begin(tx, user, at).await?),
            Revoked::Password(subject) => {
                replayed += usize::from(passwords::replay_change(tx, subject, at).await?)
            }
            Revoked::Link { provider, subject } => {
                replayed += usize::from(linking::replay_removal(tx, provider, subject, at, now).await?)
            }
            Revoked::Offer { app, org } => {
                replayed += usize::from(offers::replay_end(tx, &app, org, at, now).await?)
            }
            // Replayed in order and before the batched kinds, whose effects would hide that this change is missing.
            Revoked::Identity { user, provider, email } => {
                replayed +=
                    usize::from(provider_change::replay_change(tx, user, &provider, &email, at, now).await?);
            }
        }
    }

    Ok(replayed + pending.replay(tx, now).await?)
}

/// Revocations that are gathered by kind and replayed in batches.
#[derive(Default)]
struct PendingReplays {
    devices: Vec<DeviceId>,
    users: BTreeMap<UserId, Timestamp>,
    grants: Vec<GrantId>,
    inherited: Vec<LostRole>,
    service_tokens: Vec<ServiceTokenId>,
    api_tokens: Vec<ApiTokenId>,
    keys: Vec<Digest>,
    secrets: Vec<Digest>,
    sign_ins: BTreeMap<UserId, Timestamp>,
}

impl PendingReplays {
    async fn replay(self, tx: &mut ExclusiveTx, now: Timestamp) -> DbResult<usize> {
        let mut replayed = 0;
        macro_rules! replay_in_batches {
            ($($list:expr => $revoke:path),+ $(,)?) => {$(
                for batch in $list.chunks(500) {
                    replayed += $revoke(tx, batch, now).await?;
                }
            )+};
        }
        let users = Vec::from_iter(self.users);
        let sign_ins = Vec::from_iter(self.sign_ins);
        replay_in_batches!(
            self.devices => revoke::replay_revocations,
            users => off_boarding::replay_disabling,
            self.grants => granting::replay_revocations,
            self.inherited => replay_lost_roles,
            self.service_tokens => service_tokens::replay_revocations,
            self.api_tokens => revoking::replay_revocations,
            self.secrets => app_settings::replay_secret_changes,
            sign_ins => sign_out::replay_everywhere,
            self.keys => key_withdrawal::replay_withdrawal,
        );
        Ok(replayed)
    }
}

/// The database has lost the change that took the role away, so an exclusion replaces it until an admin lifts that.
pub async fn replay_lost_roles(tx: &mut ExclusiveTx, all: &[LostRole], now: Timestamp) -> DbResult<usize> {
    let mut withheld = 0;
    for lost in all {
        for user in people::find_all(tx, &lost.users).await? {
            let held = effective::of(tx, &user, Some(&lost.app), now).await?;
            let is_lost_role =
                |grant: &&Grant| grant.is_inherited() && grant.role == lost.role && grant.place == lost.place;
            let Some(grant) = held.iter().find(is_lost_role) else { continue };
            let actor = Actor::the_hub(user.org_id, now);
            let tracker = ChangeTracker::begin(tx, &[user.id], now).await?;
            Exclusion::of(grant, &actor, journal::REPLAYED.into()).insert(tx, &actor).await?;
            tracker.apply(tx, &actor, journal::REPLAYED).await?;
            withheld += 1;
        }
    }
    Ok(withheld)
}
