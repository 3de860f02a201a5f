//! Makes scheduled backups, on whichever node finds one due, and copies each revocation to the backup store.

use std::collections::HashSet;
use std::convert::Infallible;
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::sync::AttachmentKey;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use futures_util::TryStreamExt;
use object_store::ObjectStore;
use object_store::path::Path;
use tokio::time::{Instant, sleep};

use super::BackupResult;
use super::archive::ArchiveWriter;
use super::make::{self, BackupCounts, BackupSource, StoredAttachments};
use super::store::{Backups, name_at};
use crate::base::db::{Db, Topic, sql};
use crate::field::attachments::blobs;
use crate::field::state::FieldState;
use crate::platform::jobs;
use crate::platform::state::Platform;

pub const JOB: &str = "backup";
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Renewed while the backup runs. After a failure or a crash, the next try comes when it runs out.
const CLAIM: Duration = MINUTE.saturating_mul(10);

pub async fn run(state: &FieldState, backups: &Backups) {
    let scheduled = async {
        loop {
            // The database's own troubles are logged elsewhere.
            if let Ok(true) = jobs::claim(&state.db, &*state.clock, JOB, CLAIM, backups.every).await {
                let made = tokio::select! { made = back_up(state, backups) => made, never = keep_claim(state) => match never {} };
                if let Err(error) = made {
                    state.metrics.failed_backups.inc();
                    tracing::error!(%error, "the scheduled backup failed; it is tried again within ten minutes");
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    };
    let shipping = async {
        let changes = state.db.bus.subscribe(vec![Topic::journal()]);
        let mut is_failing = false;
        loop {
            let shipped = ship_journal(state, backups).await;
            if let (Err(error), false) = (&shipped, is_failing) {
                tracing::error!(%error, "cannot copy revocations to the backup store; trying again");
            }
            is_failing = shipped.is_err();
            changes.changed_before(Instant::now() + POLL_INTERVAL).await;
        }
    };
    tokio::join!(scheduled, shipping);
}

async fn keep_claim(platform: &Platform) -> Infallible {
    loop {
        sleep(CLAIM / 5).await;
        // At worst another node makes a backup too.
        let _ = jobs::extend(&platform.db, &*platform.clock, JOB, CLAIM, None).await;
    }
}

async fn back_up(state: &FieldState, backups: &Backups) -> BackupResult<()> {
    let began = state.now();
    let master = &state.keys.master;
    let source = BackupSource {
        data: &state.data,
        db: &state.db,
        master,
        root: state.keys.root,
        journal: &state.journal,
        attachments: &state.blobs.store,
    };
    // A name from a clock that is behind would make the newest backup look old.
    let name = name_at(state.steady_time.read().never_behind());
    let mut out = backups.store.writer(&name);
    let written = async {
        let mut writer = ArchiveWriter::begin(&mut out, master).await?;
        let mut counts = source.database(&mut writer, began, true).await?;
        // These come before the archive is finished, so that no backup is visible without its attachments and its
        // journal line.
        copy_attachments(&source, backups, &mut counts).await?;
        ship_journal(state, backups).await?;
        BackupResult::Ok((writer, counts))
    };
    let counts = match written.await {
        Ok((writer, counts)) => writer.end().await.map(|()| counts)?,
        Err(error) => {
            // A failure here only wastes space.
            let _ = out.abort().await;
            return Err(error);
        }
    };
    if counts.missing_attachments > 0 {
        tracing::error!(
            missing = counts.missing_attachments,
            "the attachment store lacks files that the database names"
        );
    }
    make::record(&state.db, name.as_ref(), &counts, state.now()).await?;
    // The next is due one interval after this one began, so that the time of day does not drift.
    jobs::extend(&state.db, &*state.clock, JOB, (began + backups.every).since(state.now()), Some(began))
        .await?;
    tracing::info!(%name, rows = counts.rows, attachments = counts.attachments, "made a backup");
    if let Err(error) = prune(&state.db, backups, state.steady_time.read().before(backups.keep)).await {
        tracing::warn!(%error, "cannot delete old backups");
    }
    Ok(())
}

async fn copy_attachments(
    source: &BackupSource<'_>,
    backups: &Backups,
    counts: &mut BackupCounts,
) -> BackupResult<()> {
    let path_digest = |path: &Path| Digest::of(path.as_ref().as_bytes()).prefix::<16>();
    let copied: HashSet<_> = backups
        .store
        .0
        .list(Some(&"files".into()))
        .map_ok(|object| path_digest(&object.location))
        .try_collect()
        .await?;
    let mut keys = StoredAttachments::default();
    while let Some(key) = keys.next(&mut source.db.read()).await? {
        let path = blobs::file_path(key);
        let mut is_there = copied.contains(&path_digest(&path));
        if !is_there {
            let mut writer = ArchiveWriter::begin(backups.store.writer(&path), source.master).await?;
            is_there = source.attachment(&mut writer, key).await?;
            if is_there {
                writer.end().await?;
            }
        }
        counts.count_attachment(is_there);
    }
    Ok(())
}

/// Deletes old backups, and the erased attachments that no remaining backup can name.
async fn prune(db: &Db, backups: &Backups, before: Timestamp) -> BackupResult<()> {
    backups.store.prune(before).await?;
    loop {
        let gone = sql!(
            "SELECT device_id, sha256 FROM attachments WHERE status = 'expired' AND erased_at > 0 AND erased_at < $1 LIMIT 200",
            before
        );
        let gone: Vec<(DeviceId, Digest)> = gone.all(&mut db.read()).await?;
        if gone.is_empty() {
            return Ok(());
        }
        for (device, sha256) in gone {
            backups.store.delete(&blobs::file_path(AttachmentKey { device, sha256 })).await?;
            let mut tx = db.begin_grouped().await?;
            sql!("UPDATE attachments SET erased_at = 0 WHERE device_id = $1 AND sha256 = $2 AND status = 'expired'", device, sha256).run(&mut tx).await?;
            tx.commit().await?;
        }
    }
}

/// Two nodes may both copy a line, which does no harm.
async fn ship_journal(platform: &Platform, backups: &Backups) -> BackupResult<()> {
    loop {
        let waiting =
            sql!("SELECT position, line FROM journal WHERE NOT shipped ORDER BY position LIMIT 1000");
        let (positions, lines): (Vec<i64>, Vec<String>) =
            waiting.all::<(i64, String)>(&mut platform.db.read()).await?.into_iter().unzip();
        if lines.is_empty() {
            return Ok(());
        }
        backups.store.add_to_journal(lines, &platform.keys.master, platform.now()).await?;
        let mut tx = platform.db.begin().await?;
        sql!("UPDATE journal SET shipped = TRUE WHERE position").within(&positions).run(&mut tx).await?;
        tx.commit().await?;
    }
}
