//! One connection to SQLite.
//!
//! A lookup takes a few microseconds, and handing it to another thread takes ten times that. So a read is
//! first tried where it is, and moves to another thread only when it turns out to be long.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use rusqlite::config::DbConfig;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OpenFlags, Statement};

use crate::base::db::column::{Cell, Names, Row, Value};
use crate::base::db::statement::Sql;
use crate::base::db::{BUSY_TIMEOUT, DbResult, Executed};

/// In instructions of SQLite's virtual machine. A brief read is over in about half a millisecond.
const STRIDE: i32 = 1000;
const BRIEF_STRIDES: i64 = 20;

pub struct SqliteConnection {
    pub connection: Connection,
    strides_left: Arc<AtomicI64>,
    /// By the text's address and length, and the number of columns, which a migration may change.
    names: RefCell<BTreeMap<(usize, usize, usize), Names>>,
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
        let strides_left = Arc::new(AtomicI64::new(i64::MAX));
        let left = strides_left.clone();
        connection.progress_handler(STRIDE, Some(move || left.fetch_sub(1, Ordering::Relaxed) <= 0))?;
        Ok(Self { connection, strides_left, names: RefCell::default() })
    }

    pub fn for_reading(path: &Path) -> DbResult<Self> {
        let link = Self::open(path)?;
        link.connection.pragma_update(None, "query_only", true)?;
        Ok(link)
    }

    pub fn is_in_transaction(&self) -> bool {
        !self.connection.is_autocommit()
    }

    /// For a statement that begins or ends a transaction.
    pub fn control(&self, text: &str) -> rusqlite::Result<()> {
        self.connection.prepare_cached(text)?.raw_execute().map(drop)
    }

    pub fn execute(&self, sql: &Sql) -> DbResult<Executed> {
        Ok(self.run(&mut *self.connection.prepare_cached(&numbered(sql))?, sql)?)
    }

    /// `None`, with nothing done, if it may take long. A write cannot be broken off without losing its whole
    /// transaction, so the caller must know that it is brief.
    pub fn if_brief(&self, sql: &Sql, writes_are_brief: bool) -> DbResult<Option<Executed>> {
        let mut statement = self.connection.prepare_cached(&numbered(sql))?;
        if !statement.readonly() {
            return Ok(writes_are_brief.then(|| self.run(&mut statement, sql)).transpose()?);
        }
        self.strides_left.store(BRIEF_STRIDES, Ordering::Relaxed);
        let done = self.run(&mut statement, sql);
        self.strides_left.store(i64::MAX, Ordering::Relaxed);
        match done {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => Ok(None),
            done => Ok(Some(done?)),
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
        let mut known = None::<Names>;
        while let Some(row) = found.next()? {
            let width = row.as_ref().column_count();
            let names = known.get_or_insert_with(|| self.names(sql, row.as_ref()));
            let mut cells = Vec::with_capacity(width);
            for index in 0..width {
                cells.push(cell(row.get_ref(index)?));
            }
            rows.push(Row::Sqlite(names.clone(), cells));
        }
        Ok(Executed { changed: self.connection.changes(), rows })
    }

    /// Asking SQLite for them takes as long as a lookup does, so they are kept for each text that is a literal.
    fn names(&self, sql: &Sql, statement: &Statement<'_>) -> Names {
        let ask = || statement.column_names().map(Box::from).collect();
        let Cow::Borrowed(text) = sql.text else { return ask() };
        let mut kept = self.names.borrow_mut();
        kept.entry((text.as_ptr().addr(), text.len(), statement.column_count())).or_insert_with(ask).clone()
    }
}

/// To SQLite, `$1` is a name, and `?1` is the first argument.
fn numbered(sql: &Sql) -> String {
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
