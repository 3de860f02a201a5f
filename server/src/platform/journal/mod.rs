//! A second record of every revocation, outside the database.
//!
//! A database that goes back in time would bring lost phones and leavers back to life. So each revocation is
//! also a line, in the database and in a file on every node. A line that a file has and the database lacks is
//! replayed.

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
use crate::base::db::{Conn, Db, DbResult, ExclusiveTx, ROWS_AT_ONCE, Topic, Tx, sql};
use crate::base::start_error::{StartError, file_error};
use crate::base::text::Email;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::{ApiTokenId, FactorId, GrantId, ServiceTokenId};
use crate::platform::place::Place;

pub const REPLAYED: &str = "revoked again from the journal, after the database went back in time";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revoked {
    /// Nothing: this is the first line, with the thumbprint of the hub's root key.
    JournalOf(Digest),
    /// Nothing: a backup was begun. A journal without this line was not being kept then.
    BackupBegun(Digest),
    /// Nothing: a backup from this time was restored with no journal, so lines may be missing up to here.
    GapSince(Timestamp),
    Device(DeviceId),
    User(UserId),
    Grant(GrantId),
    Inherited(LostRole),
    ServiceToken(ServiceTokenId),
    ApiToken(ApiTokenId),
    SigningKey(Digest),
    ClientSecret(Digest),
    /// All that the person had at the time.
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

#[derive(Serialize, Deserialize)]
pub struct JournalLine {
    pub at: Timestamp,
    #[serde(flatten)]
    pub what: Revoked,
}

pub fn is_of(root: &Root, lines: &[String]) -> bool {
    notes(lines, "journal_of")
        .any(|line| matches!(line.what, Revoked::JournalOf(own) if own == root.0.thumbprint()))
}

pub fn has_backup(id: Digest, lines: &[String]) -> bool {
    notes(lines, "backup_begun").any(|line| matches!(line.what, Revoked::BackupBegun(own) if own == id))
}

pub fn has_gap_after(time: Timestamp, lines: &[String]) -> bool {
    notes(lines, "gap_since").any(|line| line.at > time)
}

fn notes(lines: &[String], word: &str) -> impl Iterator<Item = JournalLine> {
    lines.iter().filter(move |line| line.contains(word)).filter_map(|line| serde_json::from_str(line).ok())
}

/// In order, with their positions.
pub async fn stored_after(conn: &mut Conn, position: i64) -> DbResult<Vec<(i64, String)>> {
    sql!("SELECT position, line FROM journal WHERE position > $1 ORDER BY position", position).all(conn).await
}

async fn last_stored(conn: &mut Conn) -> DbResult<Option<(i64, String)>> {
    sql!("SELECT position, line FROM journal ORDER BY position DESC LIMIT 1").optional(conn).await
}

/// How far this node's file is known to agree with the database.
#[derive(Default)]
struct Copied {
    last: Option<(i64, String)>,
    file_length: u64,
    /// Lines of the file that the database had not yet committed at the last look.
    awaited: HashSet<String>,
    /// The database's new lines at the last look, which this node or another has since added to the file.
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
    copied: Mutex<Copied>,
}

impl Journal {
    pub fn in_folder(data: &Path) -> Self {
        Self { path: data.join(FILE), copied: Mutex::default() }
    }

    /// Call it just before the commit. If that commit then fails, the
    /// hub finishes what the admin asked for as soon as it can.
    pub async fn record(&self, tx: &mut ExclusiveTx, revoked: &[Revoked], at: Timestamp) -> OpResult<()> {
        let lines: Vec<String> =
            revoked.iter().map(|what| json::to_string(&JournalLine { at, what: what.clone() })).collect();
        store(tx, &lines).await?;
        self.append(lines).await.map_err(|error| OpError::unavailable("its revocation journal", error))
    }

    /// Writes the first line, so that a restore can tell a journal with no revocations from one that is lost.
    pub async fn begin(&self, tx: &mut ExclusiveTx, root: &Root, now: Timestamp) -> OpResult<()> {
        match last_stored(tx).await? {
            None => self.record(tx, &[Revoked::JournalOf(root.0.thumbprint())], now).await,
            Some(_) => Ok(()),
        }
    }

    /// Returns what to look for in a journal, to know that it was being kept now.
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
        store(tx, &only_in_file).await?;
        let last = last_stored(tx).await?;
        let recent = only_in_database.iter().cloned().collect();
        self.append(only_in_database).await.map_err(file_error(&self.path))?;
        *self.copied.lock().await = Copied { last, file_length, recent, awaited: HashSet::new() };
        Ok(())
    }

    /// Copies other nodes' lines to the file. False if the database has lost a line.
    pub async fn copy_new(&self, conn: &mut Conn) -> Result<bool, StartError> {
        let mut copied = self.copied.lock().await;
        let mut rows = stored_after(conn, copied.last.as_ref().map_or(0, |(position, _)| position - 1))
            .await?
            .into_iter();
        if copied.last.is_some() && rows.next() != copied.last {
            return Ok(false);
        }
        let last = rows.as_slice().last().cloned().or(copied.last.clone());
        // A line is in its writer's file before it is in the database, so the file is read second.
        let (in_file, file_length) =
            file::read(&self.path, copied.file_length).await.map_err(file_error(&self.path))?;
        let mut awaited = HashSet::from_iter(in_file);
        let mut lacking = Vec::new();
        awaited.retain(|line| !copied.recent.contains(line));
        let recent: HashSet<String> = rows.map(|(_, line)| line).collect();
        for line in &recent {
            if !(awaited.remove(line) | copied.awaited.remove(line)) {
                lacking.push(line.clone());
            }
        }
        if !copied.awaited.is_empty() {
            return Ok(false);
        }
        self.append(lacking).await.map_err(file_error(&self.path))?;
        *copied = Copied { last, file_length, awaited, recent };
        Ok(true)
    }

    async fn append(&self, lines: Vec<String>) -> std::io::Result<()> {
        if lines.is_empty() { Ok(()) } else { file::append(&self.path, lines).await }
    }
}

async fn store(tx: &mut Tx, lines: &[String]) -> DbResult<()> {
    for some in lines.chunks(ROWS_AT_ONCE) {
        let first = tx.take_positions("journal", some.len() as i64).await?;
        let insert = sql!("INSERT INTO journal (position, line) VALUES ");
        insert
            .list((first..).zip(some), |insert, (position, line)| {
                insert.push("(").value(&position).and(line).push(")")
            })
            .run(tx)
            .await?;
        tx.announce(Topic::journal());
    }
    Ok(())
}

/// A line of the journal: these people stopped inheriting this role.
#[derive(Clone, Serialize, Deserialize)]
pub struct LostRole {
    pub app: AppId,
    pub role: Role,
    pub place: Place,
    pub users: Vec<UserId>,
}
