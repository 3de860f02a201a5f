//! A second record of every revocation, outside the database.
//!
//! A database that goes back in time would bring lost phones and leavers back to life. So each revocation is
//! also a line, in the database and in a file on every node. A line that a file has and the database lacks is
//! replayed.

mod file;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, DeviceId, OrgId, ProviderId, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::Root;
use fieldpass_protocol::{json, random};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::Instant;

pub use self::file::{FILE, lines_of};
use crate::access::exclusions::Lost;
use crate::access::grants::GrantId;
use crate::access::tokens::api_tokens::ApiTokenId;
use crate::access::tokens::service_tokens::ServiceTokenId;
use crate::base::db::{Conn, Db, DbResult, ROWS_AT_ONCE, Topic, Tx, sql};
use crate::base::text::Email;
use crate::fronts::hub::{Hub, StartError, at};
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::keys::rotation;
use crate::sign_in::factors::FactorId;
use crate::workflows::journal_replay;

pub const REPLAYED: &str = "revoked again from the journal, after the database went back in time";
const LOOK: Duration = Duration::from_secs(1);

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
    Inherited(Lost),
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
pub struct Line {
    at: Timestamp,
    #[serde(flatten)]
    what: Revoked,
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

fn notes(lines: &[String], word: &str) -> impl Iterator<Item = Line> {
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

pub struct Journal {
    path: PathBuf,
    copied: Mutex<Copied>,
}

impl Journal {
    pub fn in_folder(data: &Path) -> Self {
        Self { path: data.join(FILE), copied: Mutex::default() }
    }

    /// Call it inside the exclusive transaction, just before the commit. If that commit then fails, the
    /// hub finishes what the admin asked for as soon as it can.
    pub async fn record(&self, tx: &mut Tx, revoked: &[Revoked], at: Timestamp) -> Outcome<()> {
        let lines: Vec<String> =
            revoked.iter().map(|what| json::to_string(&Line { at, what: what.clone() })).collect();
        store(tx, &lines).await?;
        self.append(lines).await.map_err(|error| Problem::unavailable("its revocation journal", error))
    }

    /// Writes the first line, so that a restore can tell a journal with no revocations from one that is lost.
    pub async fn begin(&self, tx: &mut Tx, root: &Root, now: Timestamp) -> Outcome<()> {
        match last_stored(tx).await? {
            None => self.record(tx, &[Revoked::JournalOf(root.0.thumbprint())], now).await,
            Some(_) => Ok(()),
        }
    }

    /// Returns what to look for in a journal, to know that it was being kept now.
    pub async fn note_backup(&self, db: &Db, now: Timestamp) -> Outcome<Digest> {
        let (mut tx, id) = (db.begin_exclusive().await?, Digest(random::bytes()));
        self.record(&mut tx, &[Revoked::BackupBegun(id)], now).await?;
        tx.commit().await?;
        Ok(id)
    }

    /// Adds to the file those of `lines` that it lacks.
    pub async fn merge(&self, mut lines: Vec<String>) -> Result<(), StartError> {
        lines.retain(|line| serde_json::from_str::<Line>(line).is_ok());
        let (known, _) = file::read(&self.path, 0).await.map_err(at(&self.path))?;
        let mut known = HashSet::<String>::from_iter(known);
        lines.retain(|line| known.insert(line.clone()));
        self.append(lines).await.map_err(at(&self.path))
    }

    /// Replays what only the file has, and adds to the file what only the database has. `tx` must be exclusive.
    /// Returns how many things were revoked again.
    pub async fn reconcile(&self, tx: &mut Tx, now: Timestamp) -> Result<usize, StartError> {
        let (in_file, file_length) = file::read(&self.path, 0).await.map_err(at(&self.path))?;
        let stored = stored_after(tx, 0).await?;
        let mut seen: HashSet<&str> = stored.iter().map(|(_, line)| line.as_str()).collect();
        let mut missed = Vec::new();
        for text in in_file.iter().filter(|text| seen.insert(text)) {
            match serde_json::from_str::<Line>(text) {
                Ok(line) => missed.push((line, text.clone())),
                Err(_) => tracing::warn!("a line of {} is damaged and was not replayed", self.path.display()),
            }
        }
        missed.sort_by_key(|(line, _)| line.at);
        let (lines, texts): (Vec<Line>, Vec<String>) = missed.into_iter().unzip();
        let replayed = journal_replay::replay(tx, lines, now).await?;
        store(tx, &texts).await?;
        if replayed > 0 {
            tracing::warn!(
                "the database went back in time: replayed {replayed} revocations from the journal"
            );
        }

        let (last, in_file) = (last_stored(tx).await?, HashSet::<&String>::from_iter(&in_file));
        let lacking: Vec<String> =
            stored.into_iter().map(|(_, line)| line).filter(|line| !in_file.contains(line)).collect();
        let recent = lacking.iter().cloned().collect();
        self.append(lacking).await.map_err(at(&self.path))?;
        *self.copied.lock().await = Copied { last, file_length, recent, awaited: HashSet::new() };
        Ok(replayed)
    }

    /// Copies other nodes' lines to the file. False if the database has lost a line.
    async fn copy_new(&self, conn: &mut Conn) -> Result<bool, StartError> {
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
            file::read(&self.path, copied.file_length).await.map_err(at(&self.path))?;
        let (mut awaited, mut lacking) = (HashSet::from_iter(in_file), Vec::new());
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
        self.append(lacking).await.map_err(at(&self.path))?;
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

/// Keeps this node's file whole, and mends a database that went back in time under it, as in a failover.
pub async fn follow(hub: &Hub) {
    let (changes, mut is_failing) = (hub.db.bus.subscribe(vec![Topic::journal()]), false);
    let step = async || {
        if !hub.journal.copy_new(&mut hub.db.read()).await? {
            let mut tx = hub.db.begin_exclusive().await?;
            hub.journal.reconcile(&mut tx, hub.now()).await?;
            rotation::begin_epoch_if_keyless(&mut tx, &hub.keys.master, hub.now()).await?;
            // If this fails, the last line copied is not in the database, and the next look tries again.
            tx.commit().await?;
        }
        Ok::<_, StartError>(())
    };
    loop {
        let stepped = step().await;
        if let (Err(error), false) = (&stepped, is_failing) {
            tracing::warn!(%error, "cannot keep the revocation journal up to date; trying again");
        }
        is_failing = stepped.is_err();
        changes.changed_before(Instant::now() + LOOK).await;
    }
}
