//! Rebuilds a damaged database from whatever can be read of it, and reports what was lost.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;

use fieldpass_protocol::capture::Position;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{ChainId, DeviceId};
use fieldpass_protocol::lease::LeaseId;
use fieldpass_protocol::time::Timestamp;
use rusqlite::Connection;

use super::metadata::{self, ChainState, Identity};
use super::queue::{self, Row, Stage};
use super::sqlite_pages::{PageReader, Value};
use super::{Folder, files, locks, retention, schema};
use crate::error::Result;
use crate::host::Reading;
use crate::hub_time::TimeAnchor;

/// Does nothing if another process has already replaced `damaged`. A crash part-way leaves the damaged
/// database in place, to be salvaged again.
pub fn salvage(folder: &Folder, damaged: Option<u32>, cause: &str, clock: &Reading) -> Result<()> {
    let lock = folder.lock_file("store")?;
    locks::exclusive(&lock)?;
    let generation = folder.generation()?;
    if damaged.is_some_and(|damaged| damaged != generation) {
        return Ok(());
    }
    let old = folder.database(generation);
    let rebuilt = folder.0.join("salvage.db");
    for suffix in ["", "-wal", "-shm"] {
        files::remove(&files::with_suffix(&rebuilt, suffix))?;
    }
    folder.release_reserve();

    let mut connection = schema::open(&rebuilt)?;
    let tx = connection.transaction()?;
    let mut attachments = Vec::new();
    let pages = PageReader::new(open_if_there(&old)?, open_if_there(&files::with_suffix(&old, "-wal"))?)?;
    for (rowid, values) in pages.rows() {
        copy_row(&tx, rowid, values, &mut attachments)?;
    }
    for (capture, file, size) in attachments {
        tx.execute(
            "INSERT INTO attachments (capture, file, size) SELECT n, ?, ? FROM captures WHERE n = ?",
            (file, size, capture),
        )?;
    }
    keep_unclaimed_files(&tx, folder)?;
    let Repaired { lost, now } = repair_metadata(&tx, folder, clock)?;
    metadata::report_loss(&tx, now, format!("The store was damaged ({cause}) and has been rebuilt. {lost}"))?;
    tx.commit()?;
    // Only the database is renamed, so its log must be empty.
    super::checkpoint(&connection)?;
    connection.close().map_err(|(_, error)| error)?;

    files::rename(&rebuilt, &folder.database(generation + 1))?;
    for suffix in ["", "-wal"] {
        let part = files::with_suffix(&old, suffix);
        if part.exists() {
            files::rename(&part, &files::with_suffix(&folder.damaged(generation), suffix))?;
        }
    }
    Ok(files::remove(&files::with_suffix(&old, "-shm"))?)
}

fn open_if_there(path: &Path) -> io::Result<Option<File>> {
    File::open(path)
        .map(Some)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

/// A row's shape says which table it is from. Documents are left behind, since they can be pulled again.
fn copy_row(
    tx: &Connection,
    rowid: i64,
    values: Vec<Value>,
    attachments: &mut Vec<(i64, String, i64)>,
) -> Result<()> {
    use Value::{Blob, Integer, Null, Text};
    match values.as_slice() {
        [Null, Text(name), Blob(value)] if metadata::is_intact(name, value) => {
            tx.execute("INSERT OR REPLACE INTO facts (name, value) VALUES (?, ?)", (name, value))?;
        }
        [Null, Blob(id), Blob(sealed)] if id.len() == 16 => {
            tx.execute("INSERT OR REPLACE INTO operators (id, sealed) VALUES (?, ?)", (id, sealed))?;
        }
        [Null, Blob(id), Blob(sealed)] => {
            if let Ok(id) = id.as_slice().try_into() {
                queue::insert_lease(tx, LeaseId(id), sealed)?;
            }
        }
        [Null, Integer(capture), Text(file), Integer(size)] => {
            attachments.push((*capture, file.clone(), *size))
        }
        _ => {
            if let Some(row) = capture(rowid, values) {
                queue::insert(tx, &row)?;
            }
        }
    }
    Ok(())
}

fn capture(n: i64, values: Vec<Value>) -> Option<Row> {
    use Value::{Blob, Integer, Null};
    let [
        Null,
        Blob(device),
        Blob(chain),
        Integer(seq),
        Blob(prev),
        Blob(hash),
        Blob(lease),
        stage,
        outcome,
        Integer(at),
        Blob(sealed),
    ] = <[Value; 11]>::try_from(values).ok()?
    else {
        return None;
    };
    Some(Row {
        n: Some(n).filter(|n| (1..1 << 53).contains(n))?,
        position: Position {
            device: DeviceId::from_bytes(device.try_into().ok()?),
            chain: ChainId::from_bytes(chain.try_into().ok()?),
            seq: seq.try_into().ok()?,
            prev: Digest(prev.try_into().ok()?),
        },
        hash: Digest(hash.try_into().ok()?),
        lease: LeaseId(lease.try_into().ok()?),
        // Sending a capture once more is harmless.
        stage: if let Integer(number) = stage { Stage::from_number(number) } else { None }
            .unwrap_or(Stage::Queued),
        outcome: if let Integer(packed) = outcome { Some(queue::unpack(packed)) } else { None },
        at: Timestamp::from_millis(at),
        sealed,
    })
}

/// Keeps each file that no row refers to for as long as the newest capture is kept. The row that tied it to
/// its capture may be lost, and only the sealed capture could tell.
fn keep_unclaimed_files(tx: &Connection, folder: &Folder) -> Result<()> {
    let newest: Option<i64> = tx.query_row("SELECT MAX(n) FROM captures", [], |row| row.get(0))?;
    let mut claimed = tx.prepare("SELECT 1 FROM attachments WHERE file = ?")?;
    for (newest, file) in newest.into_iter().cycle().zip(files::names(&folder.attachments())?) {
        if !claimed.exists([&file])? {
            retention::insert_attachment(tx, newest, &file, 0)?;
        }
    }
    Ok(())
}

struct Repaired {
    /// A sentence that tells the operator what was lost.
    lost: String,
    now: Timestamp,
}

/// Restores the metadata that the agent cannot run without, and starts a new chain.
fn repair_metadata(tx: &Connection, folder: &Folder, clock: &Reading) -> Result<Repaired> {
    let Some(identity) = metadata::get::<Identity>(tx)?.or_else(|| folder.spare_identity()) else {
        let lost =
            "The device's identity could not be read. Enrol it again; what was saved will go to a reviewer.";
        return Ok(Repaired { lost: lost.into(), now: clock.wall });
    };
    metadata::set(tx, &identity)?;
    let mut select = tx.prepare("SELECT seq FROM captures WHERE device = ?")?;
    let found: BTreeSet<i64> =
        select.query_map([identity.device().as_bytes()], |row| row.get(0))?.collect::<Result<_, _>>()?;
    let found: BTreeSet<u64> =
        found.into_iter().map(i64::unsigned_abs).filter(|seq| *seq < 1 << 40).collect();
    let after_last = found.last().map_or(1, |last| last + 1);

    let known = metadata::get::<ChainState>(tx)?;
    let unsent = known.as_ref().map_or(found.first().copied().unwrap_or(1)..after_last, |chain_state| {
        chain_state.receipted + 1..chain_state.next.seq
    });
    let gaps = describe_gaps(&found, unsent);
    let lost = match (gaps.is_empty(), known.is_some()) {
        (true, true) => "No unsent capture is missing.".into(),
        (false, true) => format!("These unsent captures could not be read: {}.", gaps.join(", ")),
        (true, false) => format!(
            "{} captures were saved. The store no longer says whether there were others.",
            found.len()
        ),
        (false, false) => {
            format!("These captures could not be read, and perhaps others: {}.", gaps.join(", "))
        }
    };

    let mut chain_state = known.unwrap_or_else(|| {
        ChainState::new(
            identity.device(),
            after_last,
            TimeAnchor::guessed(identity.certified.enrolled_at, clock),
        )
    });
    chain_state.start_new_chain(after_last);
    metadata::set(tx, &chain_state)?;
    Ok(Repaired { lost, now: chain_state.time.now(clock).at })
}

/// Each run of sequence numbers in `wanted` that `found` lacks, as `7` or `9 to 12`.
fn describe_gaps(found: &BTreeSet<u64>, wanted: Range<u64>) -> Vec<String> {
    let mut gaps = Vec::new();
    let mut expected = wanted.start;
    for seq in found.iter().copied().filter(|seq| wanted.contains(seq)).chain([wanted.end]) {
        if seq > expected {
            gaps.push(if seq == expected + 1 {
                expected.to_string()
            } else {
                format!("{expected} to {}", seq - 1)
            });
        }
        expected = seq + 1;
    }
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_name_each_missing_capture_once() {
        let cases: [(&[u64], Range<u64>, &str); 6] = [
            (&[1, 2, 3], 1..4, ""),
            (&[], 4..4, ""),
            (&[1, 3], 1..4, "2"),
            (&[], 1..4, "1 to 3"),
            (&[3, 5], 1..9, "1 to 2, 4, 6 to 8"),
            (&[1, 5, 20], 5..7, "6"),
        ];
        for (found, wanted, expected) in cases {
            assert_eq!(describe_gaps(&found.iter().copied().collect(), wanted).join(", "), expected);
        }
    }
}
