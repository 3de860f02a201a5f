//! One connection to SQLite.
//!
//! A lookup takes a few microseconds, and handing it to another thread takes ten times that. So a read is first
//! tried on the calling thread, and moves to another only if it turns out to be long.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use rusqlite::config::DbConfig;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OpenFlags, Statement};

use crate::base::db::column::{Cell, ColumnNames, Row, Value};
use crate::base::db::statement::Sql;
use crate::base::db::{BUSY_TIMEOUT, DbResult, Executed};

/// SQLite calls the progress handler after this many instructions of its virtual machine.
const INSTRUCTIONS_PER_TICK: i32 = 1000;
/// A brief read ends within this many calls of the handler, which is about half a millisecond.
const BRIEF_TICKS: i64 = 20;

pub struct SqliteConnection {
    pub raw: Connection,
    ticks_left: Arc<AtomicI64>,
    /// Keyed by the statement text's address and length, and by the number of columns, which a migration may
    /// change.
    column_names: RefCell<BTreeMap<(usize, usize, usize), ColumnNames>>,
}

impl SqliteConnection {
    pub fn open(path: &Path) -> DbResult<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let mut connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.set_prepared_statement_cache_capacity(256);
        // Otherwise SQLite parses a statement again for each new argument, in case another plan is better.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        // In KiB. It holds the index that a search of 100,000 people reads.
        connection.pragma_update(None, "cache_size", -16384)?;
        let ticks_left = Arc::new(AtomicI64::new(i64::MAX));
        let left = ticks_left.clone();
        connection.progress_handler(
            INSTRUCTIONS_PER_TICK,
            Some(move || left.fetch_sub(1, Ordering::Relaxed) <= 0),
        )?;
        Ok(Self { raw: connection, ticks_left, column_names: RefCell::default() })
    }

    pub fn for_reading(path: &Path) -> DbResult<Self> {
        let reader = Self::open(path)?;
        reader.raw.pragma_update(None, "query_only", true)?;
        Ok(reader)
    }

    pub fn is_in_transaction(&self) -> bool {
        !self.raw.is_autocommit()
    }

    /// For a statement that begins or ends a transaction.
    pub fn control(&self, text: &str) -> rusqlite::Result<()> {
        self.raw.prepare_cached(text)?.raw_execute().map(drop)
    }

    pub fn execute(&self, sql: &Sql) -> DbResult<Executed> {
        Ok(self.run(&mut *self.raw.prepare_cached(&with_numbered_placeholders(sql))?, sql)?)
    }

    /// Returns `None`, with nothing done, if the statement may take long. Interrupting a write would lose its
    /// whole transaction, so a write runs only if the caller knows that it is brief.
    pub fn execute_if_brief(&self, sql: &Sql, writes_are_brief: bool) -> DbResult<Option<Executed>> {
        let mut statement = self.raw.prepare_cached(&with_numbered_placeholders(sql))?;
        if !statement.readonly() {
            return Ok(writes_are_brief.then(|| self.run(&mut statement, sql)).transpose()?);
        }
        self.ticks_left.store(BRIEF_TICKS, Ordering::Relaxed);
        let executed = self.run(&mut statement, sql);
        self.ticks_left.store(i64::MAX, Ordering::Relaxed);
        match executed {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => Ok(None),
            executed => Ok(Some(executed?)),
        }
    }

    fn run(&self, statement: &mut Statement<'_>, sql: &Sql) -> rusqlite::Result<Executed> {
        for (number, argument) in (1..=statement.parameter_count()).zip(&sql.arguments) {
            match argument {
                Value::Integer(value) => statement.raw_bind_parameter(number, value),
                Value::Boolean(value) => statement.raw_bind_parameter(number, value),
                Value::Text(value) => statement.raw_bind_parameter(number, value),
                Value::Bytes(value) => statement.raw_bind_parameter(number, value),
            }?;
        }
        let mut found = statement.raw_query();
        let mut rows = Vec::new();
        let mut names = None::<ColumnNames>;
        while let Some(row) = found.next()? {
            let width = row.as_ref().column_count();
            let column_names = names.get_or_insert_with(|| self.column_names(sql, row.as_ref()));
            let mut cells = Vec::with_capacity(width);
            for index in 0..width {
                cells.push(cell(row.get_ref(index)?));
            }
            rows.push(Row::Sqlite(column_names.clone(), cells));
        }
        Ok(Executed { changed: self.raw.changes(), rows })
    }

    /// Asking SQLite for the names takes as long as a lookup. So they are cached for each statement that is a
    /// literal.
    fn column_names(&self, sql: &Sql, statement: &Statement<'_>) -> ColumnNames {
        let from_sqlite = || statement.column_names().map(Box::from).collect();
        let Cow::Borrowed(text) = sql.text else { return from_sqlite() };
        let mut cached = self.column_names.borrow_mut();
        cached
            .entry((text.as_ptr().addr(), text.len(), statement.column_count()))
            .or_insert_with(from_sqlite)
            .clone()
    }
}

/// To SQLite, `$1` is a name, and `?1` is the first argument.
fn with_numbered_placeholders(sql: &Sql) -> String {
    sql.text.replace('$', "?")
}

pub fn cell(value: ValueRef<'_>) -> Cell {
    match value {
        ValueRef::Null => Cell::Null,
        ValueRef::Integer(number) => Cell::Integer(number),
        // No column holds one. As text, it is refused where a number is wanted.
        ValueRef::Real(number) => Cell::Text(number.to_string()),
        ValueRef::Text(text) => std::str::from_utf8(text)
            .map_or_else(|_| Cell::Bytes(text.into()), |text| Cell::Text(text.into())),
        ValueRef::Blob(bytes) => Cell::Bytes(bytes.into()),
    }
}
