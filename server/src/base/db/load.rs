//! Replaces a database with a [dump](super::dump), atomically. The old database is renamed, not erased.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::column::{Cell, Value};
use super::dump::{DumpedTable, Piece};
use super::location::Location;
use super::migrate;
use super::postgres::NO_TIMEOUTS;
use super::statement::Sql;
use super::{Connector, Db, DbError, DbResult, ExclusiveTx, Handle, ROWS_AT_ONCE, sql};
use crate::base::files;

/// On SQLite the loader commits this often, so that the draft's write-ahead log stays small.
const PIECES_PER_COMMIT: u64 = 64;

pub struct Loader {
    db: Db,
    tx: Option<ExclusiveTx>,
    draft: Option<Draft>,
    /// Part of the name of what is set aside.
    label: String,
    set_aside: Option<String>,
    version: i64,
    table: Option<DumpedTable>,
    pieces: u64,
    pub rows: u64,
}

/// A SQLite database is built beside the one that it will replace.
struct Draft {
    target: PathBuf,
}

impl Draft {
    fn path(&self) -> PathBuf {
        with_suffix(&self.target, ".draft")
    }

    fn clear(&self) {
        // Usually there is nothing to remove, so errors are ignored.
        SUFFIXES.iter().for_each(|suffix| drop(std::fs::remove_file(with_suffix(&self.path(), suffix))));
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.clear();
    }
}

/// The suffixes of a SQLite database's files.
const SUFFIXES: [&str; 3] = ["", "-wal", "-shm"];

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Renames a SQLite database that nobody has open, and returns its new name.
pub fn set_file_aside(file: &Path, label: &str) -> std::io::Result<PathBuf> {
    let kept = with_suffix(file, &format!(".{label}"));
    for suffix in SUFFIXES.into_iter().filter(|suffix| with_suffix(file, suffix).exists()) {
        std::fs::rename(with_suffix(file, suffix), with_suffix(&kept, suffix))?;
    }
    files::sync_folder_of(file).map(|()| kept)
}

impl Loader {
    /// `label` is lower-case letters, digits and underscores. No hub may be running.
    pub async fn begin(location: &Location, version: i64, label: String) -> DbResult<Self> {
        migrate::check_version_is_known(version)?;
        let draft = match location {
            Location::Sqlite(file) => Some(Draft { target: file.clone() }),
            Location::Postgres(_) => None,
        };
        draft.iter().for_each(Draft::clear);
        let build_at = draft.as_ref().map_or(location.clone(), |draft| Location::Sqlite(draft.path()));
        let db = Db::connect(&build_at, Connector::Command).await?;
        let mut tx = db.begin_exclusive().await?;
        let mut set_aside = None;
        if tx.is_postgres() {
            tx.script(NO_TIMEOUTS.into()).await?;
            let hub_tables = sql!(
                "SELECT CAST(CAST(oid AS REGCLASS) AS TEXT) FROM pg_class WHERE relkind = 'r' AND obj_description(oid, 'pg_class') = $1
                 AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())",
                migrate::TABLE_COMMENT.to_owned()
            );
            let hub_tables: Vec<(String,)> = hub_tables.all(&mut tx).await?;
            if !hub_tables.is_empty() {
                let moves: String = hub_tables
                    .iter()
                    .map(|(table,)| format!("ALTER TABLE {table} SET SCHEMA {label};"))
                    .collect();
                tx.script(format!(
                    "CREATE SCHEMA {label}; {moves} ALTER FUNCTION audit_refuse SET SCHEMA {label}"
                ))
                .await?;
                set_aside = Some(format!("the schema {label}"));
            }
        }
        migrate::up_to(&mut tx, version).await?;
        Ok(Self { db, tx: Some(tx), draft, label, set_aside, version, table: None, pieces: 0, rows: 0 })
    }

    pub async fn take(&mut self, piece: Piece) -> DbResult<()> {
        let cells = match piece {
            Piece::Rows(cells) => cells,
            Piece::Table(table) => {
                let is_plain =
                    |name: &String| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
                let is_known = migrate::tables(self.version).any(|known| known == table.name);
                if !is_known || table.columns.is_empty() || !table.columns.iter().all(is_plain) {
                    return Err(DbError::Unreadable(table.name));
                }
                self.table = Some(table);
                return Ok(());
            }
        };
        let mut tx = self.tx.take().ok_or(DbError::Closed)?;
        let table = self.table.as_ref().ok_or(DbError::Closed)?;
        let into = format!("{} ({})", table.name, table.columns.join(", "));
        let width = table.columns.len();
        if let Handle::Postgres(postgres) = &mut tx.conn.handle {
            let mut copy = postgres.tx.copy_in_raw(&format!("COPY {into} FROM STDIN")).await?;
            copy.send(copy_text(&cells, width)?).await?;
            self.rows += copy.finish().await?;
        } else {
            for chunk in cells.chunks(width * ROWS_AT_ONCE) {
                self.rows += insert(&into, chunk, width).run(&mut tx).await?;
            }
            self.pieces += 1;
            if self.pieces.is_multiple_of(PIECES_PER_COMMIT) {
                tx.commit().await?;
                tx = self.db.begin_exclusive().await?;
            }
        }
        self.tx = Some(tx);
        Ok(())
    }

    /// Brings the loaded schema up to date. Call it after the last piece. Changes made in the returned transaction
    /// commit together with the load.
    pub async fn upgrade(&mut self) -> DbResult<&mut ExclusiveTx> {
        let tx = self.tx.as_mut().ok_or(DbError::Closed)?;
        if tx.is_postgres() {
            sql!("SELECT setval(pg_get_serial_sequence('audit', 'id'), MAX(id)) FROM audit").run(tx).await?;
            tx.script(migrate::tables(self.version).map(|table| format!("ANALYZE {table};")).collect())
                .await?;
        }
        migrate::up_to_date(tx).await.map(|()| tx)
    }

    /// Returns where the earlier database is now, if there was one.
    pub async fn finish(mut self) -> DbResult<Option<String>> {
        self.tx.take().ok_or(DbError::Closed)?.commit().await?;
        self.db.close().await;
        if let Some(draft) = &self.draft {
            if with_suffix(&draft.path(), "-wal").exists() {
                return Err(
                    std::io::Error::other("its log could not be merged into it; is the disk full?").into()
                );
            }
            let existed = draft.target.exists();
            let kept = set_file_aside(&draft.target, &self.label)?;
            self.set_aside = existed.then(|| kept.display().to_string());
            std::fs::rename(draft.path(), &draft.target)?;
            files::sync_folder_of(&draft.target)?;
        }
        Ok(self.set_aside)
    }
}

fn insert(into: &str, cells: &[Cell], width: usize) -> Sql {
    let row = format!("({})", vec!["?"; width].join(","));
    let text = format!("INSERT INTO {into} VALUES {}", vec![row; cells.len() / width].join(","));
    let value = |cell: &Cell| match cell {
        Cell::Null => Value::Integer(None),
        Cell::Integer(number) => Value::Integer(Some(*number)),
        Cell::Text(text) => Value::Text(Some(text.clone())),
        Cell::Bytes(bytes) => Value::Bytes(Some(bytes.clone())),
    };
    Sql { text: text.into(), arguments: cells.iter().map(value).collect() }
}

/// The text format of PostgreSQL's COPY, which takes 0 and 1 for a boolean.
fn copy_text(cells: &[Cell], width: usize) -> std::io::Result<Vec<u8>> {
    let mut out = Vec::new();
    for (cell, count) in cells.iter().zip(1_usize..) {
        match cell {
            Cell::Null => out.extend(b"\\N"),
            Cell::Integer(number) => write!(out, "{number}")?,
            Cell::Text(text) => text.bytes().for_each(|byte| match byte {
                b'\\' => out.extend(b"\\\\"),
                b'\n' => out.extend(b"\\n"),
                b'\r' => out.extend(b"\\r"),
                b'\t' => out.extend(b"\\t"),
                byte => out.push(byte),
            }),
            Cell::Bytes(bytes) => {
                out.extend(b"\\\\x");
                bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
            }
        }
        out.push(if count.is_multiple_of(width) { b'\n' } else { b'\t' });
    }
    Ok(out)
}
