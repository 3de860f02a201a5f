//! Prepares statements on a migrated database. None of them is run.

use std::collections::BTreeMap;
use std::path::Path;

use fieldpass_tests::database::Db;
use fieldpass_tests::hub::scratch;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, SqlSafeStr};

use super::findings::{Findings, Statement};

/// The types in which the hub binds values.
const POSTGRES_TYPES: [&str; 4] = ["BIGINT", "TEXT", "BOOLEAN", "BYTEA"];

/// Describes each statement that `db` refuses. Of those that start at one place, it gives the first.
pub async fn refusals(db: &Db, findings: &Findings) -> Vec<String> {
    let folder = scratch();
    let data = folder.path().join("data");
    db.use_template(&data);
    let mut database = Database::open(db, &data).await;
    let mut refusals = BTreeMap::new();
    for statement in &findings.statements {
        let Statement { location, sql, .. } = statement;
        if !refusals.contains_key(location)
            && let Err(error) = database.prepare(statement).await
        {
            refusals.insert(location, format!("{location}: {error}\n    {sql}"));
        }
    }
    refusals.into_values().collect()
}

enum Database {
    Sqlite(rusqlite::Connection),
    Postgres(PgConnection),
}

impl Database {
    async fn open(db: &Db, data: &Path) -> Self {
        match db.url() {
            Some(url) => Self::Postgres(PgConnection::connect(&url).await.unwrap()),
            None => Self::Sqlite(rusqlite::Connection::open(data.join("hub.db")).unwrap()),
        }
    }

    async fn prepare(&mut self, statement: &Statement) -> Result<(), String> {
        match self {
            Self::Sqlite(connection) if statement.on_sqlite => on_sqlite(connection, statement),
            Self::Postgres(connection) if statement.on_postgres => on_postgres(connection, statement).await,
            _ => Ok(()),
        }
    }
}

fn on_sqlite(connection: &rusqlite::Connection, statement: &Statement) -> Result<(), String> {
    // The hub rewrites its placeholders in the same way.
    let prepared = connection.prepare(&statement.sql.replace('$', "?")).map_err(|error| error.to_string())?;
    let placeholders = prepared.parameter_count();
    if placeholders != statement.arguments {
        return Err(format!("it has {placeholders} placeholders for {} values", statement.arguments));
    }
    Ok(())
}

/// The hub tells PostgreSQL the type of each argument, but this test does not know them. PostgreSQL infers nearly
/// all. Where it cannot, the statement passes if giving one argument one of the hub's types is enough.
async fn on_postgres(connection: &mut PgConnection, statement: &Statement) -> Result<(), String> {
    let mut prepare =
        async |sql: String| connection.prepare(AssertSqlSafe(sql).into_sql_str()).await.map(drop);
    let Err(error) = prepare(statement.sql.clone()).await else { return Ok(()) };
    for number in 1..=statement.arguments {
        for type_name in POSTGRES_TYPES {
            if prepare(with_cast(&statement.sql, number, type_name)).await.is_ok() {
                return Ok(());
            }
        }
    }
    Err(error.to_string())
}

fn with_cast(sql: &str, number: usize, type_name: &str) -> String {
    let placeholder = format!("${number}");
    let mut parts = sql.split(&placeholder);
    let mut cast = parts.next().unwrap().to_owned();
    for rest in parts {
        cast += &placeholder;
        // `$1` is also the start of `$12`.
        if !rest.starts_with(|next: char| next.is_ascii_digit()) {
            cast += &format!("::{type_name}");
        }
        cast += rest;
    }
    cast
}
