//! A second record of every revocation, outside the database.
//!
//! Restoring an older database would give lost phones and leavers their access back. So each revocation is also
//! written as a line, both in the database and in a file on every node. A line that a file has and the database
//! lacks is replayed.

mod file;

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, ProviderId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::Root;
use fieldpass_protocol::{json, random};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

pub use self::file::{FILE, lines_of};
use crate::base::db::{Conn, Db, DbResult, ExclusiveTx, FIRST_POSITION, ROWS_AT_ONCE, Topic, Tx, sql};
use crate::base::start_error::{StartError, file_error};
use crate::base::text::Email;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::{ApiTokenId, ChannelId, FactorId, GrantId, ServiceTokenId, WebhookId};
use crate::platform::place::Place;

pub const REPLAYED: &str = "revoked again from the journal, after the database went back in time";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revoked {
    /// Not a revocation. It is the first line, with the thumbprint of the hub's root key.
    JournalOf(Digest),
    /// Not a revocation. A backup was begun. A journal without this line was not being kept then.
    BackupBegun(Digest),
    /// Not a revocation. A backup from this time was restored with no journal, so lines may be missing up to here.
    GapSince(Timestamp),
    Device(DeviceId),
    User(UserId),
    Grant(GrantId),
    Inherited(LostRole),
    ServiceToken(ServiceTokenId),
    ApiToken(ApiTokenId),
    SigningKey(Digest),
    ClientSecret(Digest),
    Webhook(WebhookId),
    Channel(ChannelId),
    /// Every sign-in that the person had at the time.
    SignIns(UserId),
    /// The person was moved to this provider and address.
    Identity {
        user: UserId,
        provider: ProviderId,
        email: Email,
    },
    Factor(FactorId),
    /// IT set aside the factors that this membership had at the time.
    Factors(UserId),
    /// The password that this local account had at the time.
    Password(String),
    Link {
        provider: ProviderId,
        subject: String,
    },
    Offer {
        app: AppId,
        org: OrgId,
    },
}

/// A line of the journal: these people stopped inheriting this role.
#[derive(Clone, Serialize, Deserialize)]
pub struct LostRole {
    pub app: AppId,
    pub role: Role,
    pub place: Place,
    pub users: Vec<UserId>,
}

#[derive(Serialize, Deserialize)]
pub struct JournalLine {
    pub at: Timestamp,
    #[serde(flatten)]
    pub what: Revoked,
}

pub fn is_of(root: &Root, lines: &[String]) -> bool {
    lines_containing(lines, "journal_of")
        .any(|line| matches!(line.what, Revoked::JournalOf(own) if own == root.0.thumbprint()))
}

pub fn has_backup(id: Digest, lines: &[String]) -> bool {
    lines_containing(lines, "backup_begun")
        .any(|line| matches!(line.what, Revoked::BackupBegun(own) if own == id))
}

pub fn has_gap_after(time: Timestamp, lines: &[String]) -> bool {
    lines_containing(lines, "gap_since").any(|line| line.at > time)
}

fn lines_containing(lines: &[String], word: &str) -> impl Iterator<Item = JournalLine> {
    lines.iter().filter(move |line| line.contains(word)).filter_map(|line| serde_json::from_str(line).ok())
}

/// In order, with their positions.
pub async fn stored_after(conn: &mut Conn, position: i64) -> DbResult<Vec<(i64, String)>> {
    sql!("SELECT position, line FROM journal WHERE position > $1 ORDER BY position", position).all(conn).await
}

async fn last_stored(tx: &mut Tx) -> DbResult<Option<(i64, String)>> {
    tx.write_feeds().await?;
    sql!("SELECT position, line FROM journal ORDER BY position DESC LIMIT 1").optional(tx).await
}

/// How far this node's file is known to agree with the database.
#[derive(Default)]
struct CopyProgress {
    last: Option<(i64, String)>,
    file_length: u64,
    /// Lines of the file that the database had not yet committed at the last check.
    uncommitted: HashSet<String>,
    /// The lines that were new in the database at the last check. This node or another has since added them to the
    /// file.
    recent: HashSet<String>,
}

/// How the file and the database differ.
pub struct Comparison {
    /// The revocations that the database lacks, oldest first.
    pub missed: Vec<JournalLine>,
    /// The same lines, as the file has them.
    only_in_file: Vec<String>,
    only_in_database: Vec<String>,
    file_length: u64,
}

pub struct Journal {
    path: PathBuf,
    progress: Mutex<CopyProgress>,
}

impl Journal {
    pub fn in_folder(data: &Path) -> Self {
        Self { path: data.join(FILE), progress: Mutex::default() }
    }

    /// Call it just before the commit. The file is written first. So if the commit then fails, the hub soon
    /// replays the line, and the revocation still happens.
    pub async fn record(&self, tx: &mut ExclusiveTx, revoked: &[Revoked], at: Timestamp) -> OpResult<()> {
        let lines = lines_for(revoked, at);
        store(tx, &lines);
        self.append(lines).await.map_err(|error| OpError::unavailable("its revocation journal", error))
    }

    /// Writes the first line, so that a restore can tell a journal with no revocations from one that is lost.
    pub async fn begin(&self, tx: &mut ExclusiveTx, root: &Root, now: Timestamp) -> OpResult<()> {
        match last_stored(tx).await? {
            None => self.record(tx, &[Revoked::JournalOf(root.0.thumbprint())], now).await,
            Some(_) => Ok(()),
        }
    }

    /// Records that a backup has begun, and returns the id in that line. A journal that has the line was being
    /// kept at this time.
    pub async fn note_backup(&self, db: &Db, now: Timestamp) -> OpResult<Digest> {
        let mut tx = db.begin_exclusive().await?;
        let id = Digest(random::bytes());
        self.record(&mut tx, &[Revoked::BackupBegun(id)], now).await?;
        tx.commit().await?;
        Ok(id)
    }

    /// Adds to the file those of `lines` that it lacks.
    pub async fn merge(&self, mut lines: Vec<String>) -> Result<(), StartError> {
        lines.retain(|line| serde_json::from_str::<JournalLine>(line).is_ok());
        let (known, _) = file::read(&self.path, 0).await.map_err(file_error(&self.path))?;
        let mut known = HashSet::<String>::from_iter(known);
        lines.retain(|line| known.insert(line.clone()));
        self.append(lines).await.map_err(file_error(&self.path))
    }

    /// The first step of bringing the file and the database into agreement. The caller replays
    /// [`Comparison::missed`], and then calls [`Journal::catch_up`].
    pub async fn compare(&self, tx: &mut ExclusiveTx) -> Result<Comparison, StartError> {
        let (in_file, file_length) = file::read(&self.path, 0).await.map_err(file_error(&self.path))?;
        tx.write_feeds().await?;
        let stored = stored_after(tx, 0).await?;
        let mut seen: HashSet<&str> = stored.iter().map(|(_, line)| line.as_str()).collect();
        let mut missed = Vec::new();
        for text in in_file.iter().filter(|text| seen.insert(text)) {
            match serde_json::from_str::<JournalLine>(text) {
                Ok(line) => missed.push((line, text.clone())),
                Err(_) => tracing::warn!("a line of {} is damaged and was not replayed", self.path.display()),
            }
        }
        missed.sort_by_key(|(line, _)| line.at);
        let (missed, only_in_file) = missed.into_iter().unzip();
        let in_file = HashSet::<&String>::from_iter(&in_file);
        let only_in_database =
            stored.into_iter().map(|(_, line)| line).filter(|line| !in_file.contains(line)).collect();
        Ok(Comparison { missed, only_in_file, only_in_database, file_length })
    }

    /// Gives the database the lines that only the file had, and the file those that only the database had.
    pub async fn catch_up(&self, tx: &mut ExclusiveTx, comparison: Comparison) -> Result<(), StartError> {
        let Comparison { only_in_file, only_in_database, file_length, .. } = comparison;
        store(tx, &only_in_file);
        let last = last_stored(tx).await?;
        let recent = only_in_database.iter().cloned().collect();
        self.append(only_in_database).await.map_err(file_error(&self.path))?;
        *self.progress.lock().await = CopyProgress { last, file_length, recent, uncommitted: HashSet::new() };
        Ok(())
    }

    /// Copies other nodes' lines to the file. False if the database has lost a line.
    pub async fn copy_new(&self, conn: &mut Conn) -> Result<bool, StartError> {
        let mut progress = self.progress.lock().await;
        let mut rows = stored_after(conn, progress.last.as_ref().map_or(0, |(position, _)| position - 1))
            .await?
            .into_iter();
        if progress.last.is_some() && rows.next() != progress.last {
            return Ok(false);
        }
        let last = rows.as_slice().last().cloned().or(progress.last.clone());
        // A line is in its writer's file before it is in the database, so the file is read second.
        let (in_file, file_length) =
            file::read(&self.path, progress.file_length).await.map_err(file_error(&self.path))?;
        let mut uncommitted = HashSet::from_iter(in_file);
        let mut missing_from_file = Vec::new();
        uncommitted.retain(|line| !progress.recent.contains(line));
        let recent: HashSet<String> = rows.map(|(_, line)| line).collect();
        for line in &recent {
            let is_new_in_file = uncommitted.remove(line);
            let was_in_file = progress.uncommitted.remove(line);
            if !is_new_in_file && !was_in_file {
                missing_from_file.push(line.clone());
            }
        }
        if !progress.uncommitted.is_empty() {
            return Ok(false);
        }
        self.append(missing_from_file).await.map_err(file_error(&self.path))?;
        *progress = CopyProgress { last, file_length, uncommitted, recent };
        Ok(true)
    }

    async fn append(&self, lines: Vec<String>) -> std::io::Result<()> {
        if lines.is_empty() { Ok(()) } else { file::append(&self.path, lines).await }
    }
}

/// For a revocation that took effect earlier. Every node copies the lines to its file just after the commit.
pub fn record_in_database(tx: &mut ExclusiveTx, revoked: &[Revoked], at: Timestamp) {
    store(tx, &lines_for(revoked, at));
}

fn lines_for(revoked: &[Revoked], at: Timestamp) -> Vec<String> {
    revoked.iter().map(|what| json::to_string(&JournalLine { at, what: what.clone() })).collect()
}

/// The rows are written when `tx` commits.
fn store(tx: &mut Tx, lines: &[String]) {
    for chunk in lines.chunks(ROWS_AT_ONCE) {
        let insert = sql!("INSERT INTO journal (position, line) VALUES ", FIRST_POSITION);
        let insert = insert.list((0_i64..).zip(chunk), |insert, (offset, line)| {
            insert.push("(CAST($1 AS BIGINT) + ").value(&offset).and(line).push(")")
        });
        insert.append_at_commit(tx, "journal", chunk.len());
        tx.announce(Topic::journal());
    }
}
