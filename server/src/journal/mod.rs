//! A second record of every revocation, outside the database.
//!
//! A database that goes back in time would bring lost phones and leavers back to life. So each revocation is
//! also a line, in the database and in a file on every node. A line that a file has and the database lacks is
//! replayed.

mod file;
mod replay;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{DeviceId, ProviderId, UserId};
use fieldpass_protocol::json;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::Root;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::Instant;

pub use self::file::{FILE, lines_of};
use crate::access::grants::GrantId;
use crate::apps::api_tokens::ApiTokenId;
use crate::apps::service_tokens::ServiceTokenId;
use crate::db::{Conn, DbResult, ROWS_AT_ONCE, Topic, Tx, sql};
use crate::hub::{Hub, StartError, at};
use crate::keys::rotation;
use crate::text::Email;
use crate::web::problem::{Outcome, Problem};

pub const REPLAYED: &str = "revoked again from the journal, after the database went back in time";
const LOOK: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revoked {
    /// Nothing: this is the first line, with the thumbprint of the hub's root key.
    JournalOf(Digest),
    /// Nothing: a backup from this time was restored with no journal, so lines may be missing up to here.
    GapSince(Timestamp),
    Device(DeviceId),
    User(UserId),
    Grant(GrantId),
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
}

#[derive(Serialize, Deserialize)]
struct Line {
    at: Timestamp,
    #[serde(flatten)]
    what: Revoked,
}

pub fn is_of(root: &Root, lines: &[String]) -> bool {
    notes(lines, "journal_of")
        .any(|line| matches!(line.what, Revoked::JournalOf(own) if own == root.0.thumbprint()))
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

/// How far this node's file is known to agree with the database.
#[derive(Default)]
struct Copied {
    last: Option<(i64, String)>,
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

    /// Call it inside the exclusive transaction, just before the commit. If that commit then fails, the
    /// next start finishes what the admin asked for.
    pub async fn record(&self, tx: &mut Tx, revoked: &[Revoked], at: Timestamp) -> Outcome<()> {
        let lines: Vec<String> =
            revoked.iter().map(|what| json::to_string(&Line { at, what: what.clone() })).collect();
        store(tx, &lines).await?;
        self.append(lines).await.map_err(|error| Problem::unavailable("its revocation journal", error))
    }

    /// Writes the first line, so that a restore can tell a journal with no revocations from one that is lost.
    pub async fn begin(&self, tx: &mut Tx, root: &Root, now: Timestamp) -> Outcome<()> {
        match sql!("SELECT MAX(position) FROM journal").one::<(Option<i64>,)>(tx).await? {
            (None,) => self.record(tx, &[Revoked::JournalOf(root.0.thumbprint())], now).await,
            (Some(_),) => Ok(()),
        }
    }

    /// Adds to the file those of `lines` that it lacks.
    pub async fn merge(&self, lines: Vec<String>) -> Result<(), StartError> {
        self.add_missing(0, lines).await.map(drop).map_err(at(&self.path))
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
        let replayed = replay::replay(tx, lines, now).await?;
        store(tx, &texts).await?;
        if replayed > 0 {
            tracing::warn!(
                "the database went back in time: replayed {replayed} revocations from the journal"
            );
        }

        let (last, in_file) = (stored.last().cloned(), HashSet::<&String>::from_iter(&in_file));
        let lacking = stored.into_iter().map(|(_, line)| line).filter(|line| !in_file.contains(line));
        self.append(lacking.collect()).await.map_err(at(&self.path))?;
        *self.copied.lock().await = Copied { last, file_length };
        Ok(replayed)
    }

    /// Copies other nodes' lines to the file. False if the database no longer has the last line copied.
    async fn copy_new(&self, conn: &mut Conn) -> Result<bool, StartError> {
        let mut copied = self.copied.lock().await;
        let mut rows = stored_after(conn, copied.last.as_ref().map_or(0, |(position, _)| position - 1))
            .await?
            .into_iter();
        if copied.last.is_some() && rows.next() != copied.last {
            return Ok(false);
        }
        if let Some(last) = rows.as_slice().last().cloned() {
            let length = self.add_missing(copied.file_length, rows.map(|(_, line)| line).collect()).await;
            *copied = Copied { last: Some(last), file_length: length.map_err(at(&self.path))? };
        }
        Ok(true)
    }

    /// Looks for them from `offset` on, and returns how far it read.
    async fn add_missing(&self, offset: u64, mut lines: Vec<String>) -> std::io::Result<u64> {
        let (known, length) = file::read(&self.path, offset).await?;
        let mut known: HashSet<String> = known.into_iter().collect();
        lines.retain(|line| known.insert(line.clone()));
        self.append(lines).await.map(|()| length)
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
            let mended = async {
                hub.journal.reconcile(&mut tx, hub.now()).await?;
                rotation::begin_epoch_if_keyless(&mut tx, &hub.keys.master, hub.now()).await?;
                Ok::<_, StartError>(tx.commit().await?)
            };
            if let Err(error) = mended.await {
                // A line that no database has, so that the next look tries again.
                hub.journal.copied.lock().await.last = Some((0, String::new()));
                return Err(error);
            }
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
