//! Checks the reader with which the agent salvages a damaged database.
//!
//! An input is one byte that gives the database's length in pages, the database, and then its log.

use std::io::Cursor;

use rusqlite::Connection;

use crate::sqlite_pages::{OVERFLOW_PAGE_USES, PageReader};
pub use crate::sqlite_pages::{PAGE, Value};

pub type Row = (i64, Vec<Value>);

pub fn rows(input: &[u8]) -> Vec<Row> {
    let Some((pages, files)) = input.split_first() else { return Vec::new() };
    let (database, log) = files.split_at(files.len().min(usize::from(*pages) * PAGE));
    PageReader::new(Some(Cursor::new(database)), Some(Cursor::new(log))).unwrap().rows().collect()
}

/// Returns whether any row was found.
pub fn check(input: &[u8]) -> bool {
    let length = |value: &Value| match value {
        Value::Text(text) => text.len(),
        Value::Blob(bytes) => bytes.len(),
        Value::Null | Value::Integer(_) => 0,
    };
    let sizes: Vec<usize> = rows(input).iter().map(|(_, values)| values.iter().map(length).sum()).collect();
    assert!(sizes.iter().all(|size| *size <= input.len() + PAGE), "a row is larger than the files");
    let overflowed: usize = sizes.iter().map(|size| size.saturating_sub(PAGE)).sum();
    assert!(
        overflowed <= input.len() * usize::from(OVERFLOW_PAGE_USES),
        "overflow pages were read too often"
    );
    !sizes.is_empty()
}

/// A database that SQLite wrote. It has every width of integer, a row that overflows, and a row that is only in
/// the log.
pub struct Sample {
    pub input: Vec<u8>,
    /// In order of rowid.
    pub rows: Vec<Row>,
}

impl Sample {
    pub fn make() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sample.db");
        let conn = Connection::open(&path).unwrap();
        conn.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; CREATE TABLE sample (a, b, c, d)",
        )
        .unwrap();
        let insert = |number: i64, bytes: usize| {
            let text = format!("row {number} \u{5f01}");
            let blob: Vec<u8> = (0..bytes).map(|at| (at % 251) as u8).collect();
            conn.execute("INSERT INTO sample VALUES (NULL, ?, ?, ?)", (number, &text, &blob)).unwrap();
            let values = vec![Value::Null, Value::Integer(number), Value::Text(text), Value::Blob(blob)];
            (conn.last_insert_rowid(), values)
        };
        let mut rows: Vec<Row> =
            [0, 1, -1, 300, -70_000, 1 << 30, 1 << 40, i64::MIN].map(|number| insert(number, 20)).into();
        rows.push(insert(2, 2 * PAGE + 500));
        conn.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
        rows.push(insert(3, 20));

        let database = std::fs::read(&path).unwrap();
        let log = std::fs::read(folder.path().join("sample.db-wal")).unwrap();
        Self { input: [vec![(database.len() / PAGE) as u8], database, log].concat(), rows }
    }
}
