//! Puts a [dump](super::dump) in a database's place, whole or not at all. What was there is set aside, not erased.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::column::{Cell, Value};
use super::dump::{DumpedTable, Piece};
use super::location::Location;
use super::migrate::{self};
use super::postgres::NO_TIMEOUTS;
use super::statement::Sql;
use super::{Connector, Db, DbError, DbResult, ExclusiveTx, Handle, ROWS_AT_ONCE, sql};
use crate::base::files;

/// On SQLite, so that the draft's log stays small.
const PIECES_A_COMMIT: u64 = 64;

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
        with_ending(&self.target, ".draft")
    }

    fn clear(&self) {
        // Mostly there is nothing to remove.
        ENDINGS.iter().for_each(|ending| drop(std::fs::remove_file(with_ending(&self.path(), ending))));
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.clear();
    }
}

/// A database's files.
const ENDINGS: [&str; 3] = ["", "-wal", "-shm"];

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

/// Renames a SQLite database that nobody has open, and returns its new name.
pub fn set_file_aside(file: &Path, label: &str) -> std::io::Result<PathBuf> {
    let kept = with_ending(file, &format!(".{label}"));
    for ending in ENDINGS.into_iter().filter(|ending| with_ending(file, ending).exists()) {
        std::fs::rename(with_ending(file, ending), with_ending(&kept, ending))?;
    }
    files::sync_folder_of(file).map(|()| kept)
}

impl Loader {
    /// `label` is lower-case letters, digits and underscores. No hub may be running.
    pub async fn begin(location: &Location, version: i64, label: String) -> DbResult<Self> {
        migrate::known(version)?;
        let draft = match location {
            Location::Sqlite(file) => Some(Draft { target: file.clone() }),
            Location::Postgres(_) => None,
        };
        draft.iter().for_each(Draft::clear);
        let building = draft.as_ref().map_or(location.clone(), |draft| Location::Sqlite(draft.path()));
        let db = Db::connect(&building, Connector::Command).await?;
        let mut tx = db.begin_exclusive().await?;
        let mut set_aside = None;
        if tx.is_postgres() {
            tx.script(NO_TIMEOUTS.into()).await?;
            let own = sql!(
                "SELECT CAST(CAST(oid AS REGCLASS) AS TEXT) FROM pg_class WHERE relkind = 'r' AND obj_description(oid, 'pg_class') = $1
                 AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())",
                migrate::TABLE_COMMENT.to_owned()
            );
            let own: Vec<(String,)> = own.all(&mut tx).await?;
            if !own.is_empty() {
                let moves: String =
                    own.iter().map(|(table,)| format!("ALTER TABLE {table} SET SCHEMA {label};")).collect();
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
        let (table, mut tx) = self.table.as_ref().zip(self.tx.take()).ok_or(DbError::Closed)?;
        let into = format!("{} ({})", table.name, table.columns.join(", "));
        let width = table.columns.len();
        if let Handle::Postgres(session) = &mut tx.conn.handle {
            let mut copy = session.tx.copy_in_raw(&format!("COPY {into} FROM STDIN")).await?;
            copy.send(copy_text(&cells, width)?).await?;
            self.rows += copy.finish().await?;
        } else {
            for some in cells.chunks(width * ROWS_AT_ONCE) {
                self.rows += insert(&into, some, width).run(&mut tx).await?;
            }
            self.pieces += 1;
            if self.pieces.is_multiple_of(PIECES_A_COMMIT) {
                tx.commit().await?;
                tx = self.db.begin_exclusive().await?;
            }
        }
        self.tx = Some(tx);
        Ok(())
    }

    /// Call it after the last piece. What is then done in the transaction takes effect with the rest.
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
            if with_ending(&draft.path(), "-wal").exists() {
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
