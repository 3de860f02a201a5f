//! How far each export has got. It is in the database, since the page that shows it may come from another node.

use std::time::Duration;

use fieldpass_protocol::time::{HOUR, MINUTE, Timestamp};
use tokio::time::Instant;

use crate::base::db::{Conn, Db, DbResult, Tx, hub_id, record, sql};
use crate::field::records::readers::Reader;
use crate::platform::state::Platform;

const SAVE_INTERVAL: Duration = Duration::from_secs(1);

hub_id!(ExportId, "an export's id");

pub(super) struct Progress {
    id: ExportId,
    done: u64,
    saved_at: Instant,
}

impl Progress {
    pub async fn start(db: &Db, reader: &Reader, file_name: &str, total: u64) -> DbResult<Self> {
        let id = ExportId::generate(reader.admin.now);
        let mut tx = db.begin().await?;
        sql!(
            "INSERT INTO record_exports (id, user_id, app_id, file_name, total, done, is_whole, updated_at)
             VALUES ($1, $2, $3, $4, $5, 0, FALSE, $6)",
            id,
            reader.admin.user,
            reader.app.id,
            file_name.to_owned(),
            total,
            reader.admin.now
        )
        .run(&mut tx)
        .await?;
        tx.commit().await.map(|()| Self { id, done: 0, saved_at: Instant::now() })
    }

    pub async fn advance(&mut self, platform: &Platform, records: usize) {
        self.done += records as u64;
        if self.saved_at.elapsed() >= SAVE_INTERVAL {
            self.save(platform, false).await;
        }
    }

    pub async fn finish(&mut self, platform: &Platform) {
        self.save(platform, true).await;
    }

    /// A failure is no reason to stop the export.
    async fn save(&mut self, platform: &Platform, is_whole: bool) {
        self.saved_at = Instant::now();
        let save = async {
            let mut tx = platform.db.begin().await?;
            sql!(
                "UPDATE record_exports SET done = $2, is_whole = $3, updated_at = $4 WHERE id = $1",
                self.id,
                self.done,
                is_whole,
                platform.now()
            )
            .run(&mut tx)
            .await?;
            tx.commit().await
        };
        if let Err(error) = save.await {
            tracing::debug!(%error, "cannot note an export's progress");
        }
    }
}

record! {
    pub struct RecentExport {
        pub file_name: String,
        /// In records. A workbook reads a form's records once more for each repeat.
        pub total: u64,
        pub done: u64,
        pub is_whole: bool,
        pub updated_at: Timestamp,
    }
}

impl RecentExport {
    pub fn has_stalled(&self, now: &Timestamp) -> bool {
        !self.is_whole && now.since(self.updated_at) > MINUTE / 2
    }

    pub fn percent(&self) -> u64 {
        (self.done * 100 / self.total.max(1)).min(99)
    }
}

/// The reader's own, newest first.
pub async fn recent(conn: &mut Conn, reader: &Reader) -> DbResult<Vec<RecentExport>> {
    sql!(
        "SELECT * FROM record_exports WHERE user_id = $1 AND app_id = $2 ORDER BY id DESC LIMIT 5",
        reader.admin.user,
        reader.app.id
    )
    .all(conn)
    .await
}

pub async fn sweep(tx: &mut Tx, now: Timestamp) -> DbResult<()> {
    sql!("DELETE FROM record_exports WHERE updated_at < $1", now - HOUR).run(tx).await.map(drop)
}
