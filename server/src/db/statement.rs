//! One statement with its arguments, runnable on either database.

use std::borrow::Cow;
use std::fmt::Write;

use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Database, Encode, Type};

use super::column::{Column, FromRow, Row, Stored, Value};
use super::{Conn, DbResult, Handle, Tx};

/// `sql!("... $1 ... $2", first, second)`.
macro_rules! sql {
    ($text:literal $(, $argument:expr)* $(,)?) => {
        $crate::db::Sql::new($text)$(.bind(&$argument))*
    };
}
pub(crate) use sql;

/// Its text is built from literals and placeholders alone, so no input can become SQL.
pub struct Sql {
    text: Cow<'static, str>,
    arguments: Vec<Value>,
}

/// Runs `$method` on whichever database is behind `$conn`, and maps the result with `$map`.
macro_rules! run {
    ($sql:expr, $conn:expr, $method:ident, $sqlite:expr, $postgres:expr) => {
        match &mut $conn.0 {
            Handle::SqlitePool(pool) => $sql.query().$method(&*pool).await.map($sqlite),
            Handle::Sqlite(tx) => $sql.query().$method(&mut **tx).await.map($sqlite),
            Handle::PostgresPool(pool) => $sql.query().$method(&*pool).await.map($postgres),
            Handle::Postgres(tx) => $sql.query().$method(&mut **tx).await.map($postgres),
        }
    };
}

impl Sql {
    pub fn new(text: &'static str) -> Self {
        Self { text: text.into(), arguments: Vec::new() }
    }

    /// Gives the value of the next placeholder that is already in the text.
    pub fn bind<T: Column>(mut self, value: &T) -> Self {
        self.arguments.push(T::Stored::value(value.store()));
        self
    }

    pub fn push(mut self, text: &'static str) -> Self {
        self.text.to_mut().push_str(text);
        self
    }

    /// Appends a placeholder for `value`.
    pub fn value<T: Column>(mut self, value: &T) -> Self {
        // Writing to a string cannot fail.
        let _ = write!(self.text.to_mut(), "${}", self.arguments.len() + 1);
        self.bind(value)
    }

    /// Appends a comma and a placeholder for `value`.
    pub fn and<T: Column>(self, value: &T) -> Self {
        self.push(", ").value(value)
    }

    /// Appends `text` and a placeholder, if there is a value.
    pub fn filter<T: Column>(self, text: &'static str, value: &Option<T>) -> Self {
        match value {
            Some(value) => self.push(text).value(value),
            None => self,
        }
    }

    /// Appends ` AND column = value`, if there is a value. Only if it `leads` may SQLite, which has no statistics
    /// here, use an index for it. PostgreSQL sees through the `= TRUE`, and so keeps its estimates.
    pub fn equal<T: Column>(self, column: &'static str, leads: bool, value: &Option<T>) -> Self {
        match value {
            Some(value) => self.push(" AND (").push(column).push(" = ").value(value).push(if leads {
                ")"
            } else {
                ") = TRUE"
            }),
            None => self,
        }
    }

    /// Appends each item as `each` writes it, with commas between.
    pub fn list<T>(self, items: impl IntoIterator<Item = T>, each: impl Fn(Self, T) -> Self) -> Self {
        items
            .into_iter()
            .enumerate()
            .fold(self, |sql, (index, item)| each(sql.push(if index > 0 { ", " } else { "" }), item))
    }

    /// Appends ` IN (...)`. An empty list matches nothing.
    pub fn within<T: Column>(self, values: &[T]) -> Self {
        if values.is_empty() {
            return self.push(" IN (NULL)");
        }
        // Repeats fill the list to a power of two, so that few distinct statements get prepared.
        let padded = values.iter().cycle().take(values.len().next_power_of_two());
        self.push(" IN (").list(padded, Self::value).push(")")
    }

    /// Returns how many rows changed.
    pub async fn run(self, tx: &mut Tx) -> DbResult<u64> {
        Ok(run!(self, tx.conn, execute, |done| done.rows_affected(), |done| done.rows_affected())?)
    }

    pub async fn all<T: FromRow>(self, conn: &mut Conn) -> DbResult<Vec<T>> {
        run!(
            self,
            conn,
            fetch_all,
            |rows| rows.into_iter().map(|row| T::from_row(&Row::Sqlite(row))).collect(),
            |rows| rows.into_iter().map(|row| T::from_row(&Row::Postgres(row))).collect()
        )?
    }

    pub async fn optional<T: FromRow>(self, conn: &mut Conn) -> DbResult<Option<T>> {
        Ok(self.all(conn).await?.into_iter().next())
    }

    pub async fn one<T: FromRow>(self, conn: &mut Conn) -> DbResult<T> {
        Ok(self.optional(conn).await?.ok_or(sqlx::Error::RowNotFound)?)
    }

    fn query<'q, DB: Database>(self) -> Query<'q, DB, DB::Arguments>
    where
        Option<i64>: Encode<'q, DB> + Type<DB>,
        Option<bool>: Encode<'q, DB> + Type<DB>,
        Option<String>: Encode<'q, DB> + Type<DB>,
        Option<Vec<u8>>: Encode<'q, DB> + Type<DB>,
    {
        self.arguments.into_iter().fold(sqlx::query(AssertSqlSafe(self.text)), |query, value| match value {
            Value::Integer(value) => query.bind(value),
            Value::Boolean(value) => query.bind(value),
            Value::Text(value) => query.bind(value),
            Value::Bytes(value) => query.bind(value),
        })
    }
}
