//! Backups on a schedule, by whichever node finds one due, and the copying of each revocation to their store.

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
use super::archive::Writer;
use super::make::{self, Keys, Source, Tally};
use super::store::{Backups, name_at};
use crate::base::db::{Topic, sql};
use crate::field::attachments::blobs;
use crate::fronts::hub::Hub;
use crate::workflows::housekeeping;

pub const JOB: &str = "backup";
const LOOK: Duration = Duration::from_secs(2);
/// Renewed while the backup runs. After a failure or a crash, the next try comes when it runs out.
const CLAIM: Duration = MINUTE.saturating_mul(10);

pub async fn run(hub: &Hub) {
    let Some(backups) = &hub.backups else { return };
    let scheduled = async {
        loop {
            // The database's own troubles are logged elsewhere.
            if let Ok(true) = housekeeping::claim(hub, JOB, CLAIM, backups.every).await {
                let made = tokio::select! { made = back_up(hub, backups) => made, never = keep_claim(hub) => match never {} };
                if let Err(error) = made {
                    hub.metrics.failed_backups.inc();
                    tracing::error!(%error, "the scheduled backup failed; it is tried again within ten minutes");
                }
            }
            sleep(LOOK).await;
        }
    };
    let shipping = async {
        let (changes, mut is_failing) = (hub.db.bus.subscribe(vec![Topic::journal()]), false);
        loop {
            let shipped = ship_journal(hub, backups).await;
            if let (Err(error), false) = (&shipped, is_failing) {
                tracing::error!(%error, "cannot copy revocations to the backup store; trying again");
            }
            is_failing = shipped.is_err();
            changes.changed_before(Instant::now() + LOOK).await;
        }
    };
    tokio::join!(scheduled, shipping);
}

async fn keep_claim(hub: &Hub) -> Infallible {
    loop {
        sleep(CLAIM / 5).await;
        // At worst another node makes a backup too.
        let _ = housekeeping::extend(hub, JOB, CLAIM, None).await;
    }
}

async fn back_up(hub: &Hub, backups: &Backups) -> BackupResult<()> {
    let (began, master) = (hub.now(), &hub.keys.master);
    let source = Source {
        data: &hub.data,
        db: &hub.db,
        master,
        root: hub.keys.root,
        journal: &hub.journal,
        attachments: &hub.blobs.store,
    };
    let name = name_at(began);
    let mut out = backups.shelf.out(&name);
    let written = async {
        let mut writer = Writer::begin(&mut out, master).await?;
        let mut tally = source.database(&mut writer, began, true).await?;
        // Before the backup appears, so that none is ever there without its attachments and its line.
        copy_attachments(&source, backups, &mut tally).await?;
        ship_journal(hub, backups).await?;
        BackupResult::Ok((writer, tally))
    };
    let tally = match written.await {
        Ok((writer, tally)) => writer.end().await.map(|()| tally)?,
        Err(error) => {
            // A failure here only wastes space.
            let _ = out.abort().await;
            return Err(error);
        }
    };
    if tally.missing_attachments > 0 {
        tracing::error!(
            missing = tally.missing_attachments,
            "the attachment store lacks files that the database names"
        );
    }
    make::record(&hub.db, name.as_ref(), &tally, hub.now()).await?;
    // From its start, so that the time of day does not drift.
    housekeeping::extend(hub, JOB, (began + backups.every).since(hub.now()), Some(began)).await?;
    tracing::info!(%name, rows = tally.rows, attachments = tally.attachments, "made a backup");
    if let Err(error) = prune(hub, backups, began - backups.keep).await {
        tracing::warn!(%error, "cannot delete old backups");
    }
    Ok(())
}

async fn copy_attachments(source: &Source<'_>, backups: &Backups, tally: &mut Tally) -> BackupResult<()> {
    let short = |path: &Path| Digest::of(path.as_ref().as_bytes()).prefix::<16>();
    let copied: HashSet<_> = backups
        .shelf
        .0
        .list(Some(&"files".into()))
        .map_ok(|object| short(&object.location))
        .try_collect()
        .await?;
    let mut keys = Keys::default();
    while let Some(key) = keys.next(&mut source.db.read()).await? {
        let path = blobs::whole(key);
        let mut is_there = copied.contains(&short(&path));
        if !is_there {
            let mut writer = Writer::begin(backups.shelf.out(&path), source.master).await?;
            is_there = source.attachment(&mut writer, key).await?;
            if is_there {
                writer.end().await?;
            }
        }
        tally.attachment(is_there);
    }
    Ok(())
}

/// An attachment goes once no backup that is kept can name it.
async fn prune(hub: &Hub, backups: &Backups, before: Timestamp) -> BackupResult<()> {
    backups.shelf.prune(before).await?;
    loop {
        let gone = sql!(
            "SELECT device_id, sha256 FROM attachments WHERE status = 'expired' AND erased_at > 0 AND erased_at < $1 LIMIT 200",
            before
        );
        let gone: Vec<(DeviceId, Digest)> = gone.all(&mut hub.db.read()).await?;
        if gone.is_empty() {
            return Ok(());
        }
        for (device, sha256) in gone {
            backups.shelf.delete(&blobs::whole(AttachmentKey { device, sha256 })).await?;
            let mut tx = hub.db.begin_grouped().await?;
            sql!("UPDATE attachments SET erased_at = 0 WHERE device_id = $1 AND sha256 = $2 AND status = 'expired'", device, sha256).run(&mut tx).await?;
            tx.commit().await?;
        }
    }
}

/// Two nodes may both copy a line, which does no harm.
async fn ship_journal(hub: &Hub, backups: &Backups) -> BackupResult<()> {
    loop {
        let waiting =
            sql!("SELECT position, line FROM journal WHERE NOT shipped ORDER BY position LIMIT 1000");
        let (positions, lines): (Vec<i64>, Vec<String>) =
            waiting.all::<(i64, String)>(&mut hub.db.read()).await?.into_iter().unzip();
        if lines.is_empty() {
            return Ok(());
        }
        backups.shelf.add_to_journal(lines, &hub.keys.master, hub.now()).await?;
        let mut tx = hub.db.begin().await?;
        sql!("UPDATE journal SET shipped = TRUE WHERE position").within(&positions).run(&mut tx).await?;
        tx.commit().await?;
    }
}
