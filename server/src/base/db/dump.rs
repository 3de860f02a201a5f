//! Reads a snapshot of the whole database, while a hub may be running. Either kind of database can load the
//! result.

use std::path::Path;

use fieldpass_protocol::limits::KIB;
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, Column as _, Row as _, TypeInfo};
use tokio::sync::mpsc::{self, Receiver, Sender};

use super::column::Cell;
use super::postgres::{NO_TIMEOUTS, PostgresTx};
use super::sqlite::{SqliteConnection, cell};
use super::{Db, DbError, DbResult, Engine, migrate};

const PIECE_BYTES: usize = 256 * KIB;

#[derive(Clone, Serialize, Deserialize)]
pub struct DumpedTable {
    pub name: String,
    pub columns: Vec<String>,
}

pub enum Piece {
    /// A table that has rows.
    Table(DumpedTable),
    /// The cells of whole rows of the most recent table, one row after another.
    Rows(Vec<Cell>),
}

pub struct Dump {
    /// The schema's version.
    pub version: i64,
    /// How many rows have been read so far.
    pub rows: u64,
    width: usize,
    /// The last message is `None`, so that a reader that died is not taken for one that finished.
    pieces: Receiver<DbResult<Option<Piece>>>,
}

impl Dump {
    pub async fn begin(db: &Db) -> DbResult<Self> {
        let version = db.version().await?;
        let (sender, pieces) = mpsc::channel(2);
        let mut out = PieceSender { sender, cells: Vec::new(), bytes: 0 };
        match &db.engine {
            Engine::Sqlite(sqlite) => {
                let path = sqlite.path.clone();
                let runtime = tokio::runtime::Handle::current();
                tokio::task::spawn_blocking(move || {
                    let read = runtime.block_on(from_sqlite(&path, version, &mut out));
                    runtime.block_on(out.end(read))
                });
            }
            Engine::Postgres(postgres) => {
                let snapshot = postgres.snapshot().await?;
                tokio::spawn(async move {
                    let read = from_postgres(snapshot, version, &mut out).await;
                    out.end(read).await
                });
            }
        }
        Ok(Self { version, rows: 0, width: 1, pieces })
    }

    pub async fn next(&mut self) -> DbResult<Option<Piece>> {
        let piece = self.pieces.recv().await.ok_or(DbError::Closed)??;
        match &piece {
            Some(Piece::Table(table)) => self.width = table.columns.len(),
            Some(Piece::Rows(cells)) => self.rows += (cells.len() / self.width) as u64,
            None => {}
        }
        Ok(piece)
    }
}

struct PieceSender {
    sender: Sender<DbResult<Option<Piece>>>,
    cells: Vec<Cell>,
    bytes: usize,
}

impl PieceSender {
    async fn end(mut self, read: DbResult<()>) {
        let result = read.and(self.flush().await);
        // This fails only if the receiver has gone.
        let _ = self.sender.send(result.map(|()| None)).await;
    }

    async fn table(&mut self, name: &str, columns: Vec<String>) -> DbResult<()> {
        self.flush().await?;
        self.send(Piece::Table(DumpedTable { name: name.into(), columns })).await
    }

    async fn row(&mut self, cells: Vec<Cell>) -> DbResult<()> {
        let size = |cell: &Cell| match cell {
            Cell::Null | Cell::Integer(_) => 8,
            Cell::Text(text) => 8 + text.len(),
            Cell::Bytes(bytes) => 8 + bytes.len(),
        };
        self.bytes += cells.iter().map(size).sum::<usize>();
        self.cells.extend(cells);
        if self.bytes < PIECE_BYTES { Ok(()) } else { self.flush().await }
    }

    async fn flush(&mut self) -> DbResult<()> {
        self.bytes = 0;
        let cells = std::mem::take(&mut self.cells);
        if cells.is_empty() { Ok(()) } else { self.send(Piece::Rows(cells)).await }
    }

    async fn send(&self, piece: Piece) -> DbResult<()> {
        self.sender.send(Ok(Some(piece))).await.or(Err(DbError::Closed))
    }
}

const SELECT_VERSION: &str = "SELECT MAX(version) FROM migrations";

/// Fails if the schema changed between reading its version and taking the snapshot.
fn check_version(expected: i64, found: i64) -> DbResult<()> {
    if expected == found {
        Ok(())
    } else {
        Err(std::io::Error::other("it is being upgraded; try again").into())
    }
}

async fn from_sqlite(path: &Path, version: i64, out: &mut PieceSender) -> DbResult<()> {
    let connection = SqliteConnection::for_reading(path)?;
    connection.control("BEGIN")?;
    check_version(version, connection.raw.query_row(SELECT_VERSION, [], |row| row.get(0))?)?;
    for table in migrate::tables(version) {
        let mut select_all = connection.raw.prepare(&format!("SELECT * FROM {table}"))?;
        let width = select_all.column_count();
        let mut columns = Some(select_all.column_names().map(Into::into).collect());
        let mut rows = select_all.raw_query();
        while let Some(row) = rows.next()? {
            if let Some(columns) = columns.take() {
                out.table(table, columns).await?;
            }
            out.row((0..width).map(|index| row.get_ref(index).map(cell)).collect::<Result<_, _>>()?).await?;
        }
    }
    Ok(())
}

async fn from_postgres(mut snapshot: PostgresTx, version: i64, out: &mut PieceSender) -> DbResult<()> {
    snapshot.script(NO_TIMEOUTS.into()).await?;
    check_version(version, sqlx::query_scalar(SELECT_VERSION).fetch_one(&mut *snapshot.tx).await?)?;
    for table in Vec::from_iter(migrate::tables(version)) {
        let select_all = sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table}"))).persistent(false);
        let mut rows = select_all.fetch(&mut *snapshot.tx);
        let mut is_first = true;
        while let Some(row) = rows.try_next().await? {
            if std::mem::take(&mut is_first) {
                out.table(table, row.columns().iter().map(|column| column.name().into()).collect()).await?;
            }
            out.row(cells(&row)?).await?;
        }
    }
    Ok(())
}

fn cells(row: &PgRow) -> sqlx::Result<Vec<Cell>> {
    let read = |column: &sqlx::postgres::PgColumn| {
        let index = column.ordinal();
        let cell = match column.type_info().name() {
            "INT8" => row.try_get::<Option<_>, _>(index)?.map(Cell::Integer),
            "BOOL" => row.try_get::<Option<bool>, _>(index)?.map(|flag| Cell::Integer(flag.into())),
            "BYTEA" => row.try_get::<Option<_>, _>(index)?.map(Cell::Bytes),
            _ => row.try_get::<Option<_>, _>(index)?.map(Cell::Text),
        };
        Ok(cell.unwrap_or_default())
    };
    row.columns().iter().map(read).collect()
}
