//! One statement with its arguments, runnable on either database.

use std::borrow::Cow;
use std::fmt::Write;

use super::column::{Column, FromRow, StoredType, Value};
use super::{Conn, DbError, DbResult, Tx};

/// `sql!("... $1 ... $2", first, second)`.
macro_rules! sql {
    ($text:literal $(, $argument:expr)* $(,)?) => {
        $crate::base::db::Sql::new($text)$(.bind(&$argument))*
    };
}
pub(crate) use sql;

/// Its text is built from literals and placeholders alone, so no input can become SQL.
pub struct Sql {
    pub(super) text: Cow<'static, str>,
    pub(super) arguments: Vec<Value>,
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

    /// Appends ` AND column = value`, if there is a value.
    ///
    /// SQLite has no statistics here, so `may_use_index` says whether it may use an index for this term. Wrapping
    /// the term in `= TRUE` stops it. PostgreSQL sees through that, and keeps its estimates.
    pub fn equal<T: Column>(self, column: &'static str, may_use_index: bool, value: &Option<T>) -> Self {
        let Some(value) = value else { return self };
        let end = if may_use_index { ")" } else { ") = TRUE" };
        self.push(" AND (").push(column).push(" = ").value(value).push(end)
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
        Ok(tx.execute(self).await?.changed)
    }

    pub async fn all<T: FromRow>(self, conn: &mut Conn) -> DbResult<Vec<T>> {
        conn.execute(self).await?.rows.into_iter().map(|mut row| T::from_row(&mut row)).collect()
    }

    pub async fn optional<T: FromRow>(self, conn: &mut Conn) -> DbResult<Option<T>> {
        conn.execute(self).await?.rows.first_mut().map(T::from_row).transpose()
    }

    pub async fn one<T: FromRow>(self, conn: &mut Conn) -> DbResult<T> {
        conn.execute(self).await?.rows.first_mut().map_or(Err(DbError::NoRow), T::from_row)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_padded_to_a_power_of_two() {
        let cases: [(&[i64], &str); 3] =
            [(&[], "id IN (NULL)"), (&[7], "id IN ($1)"), (&[7, 8, 9], "id IN ($1, $2, $3, $4)")];
        for (values, text) in cases {
            assert_eq!(Sql::new("id").within(values).text, text);
        }
    }
}
