//! Brings the schema up to date in one exclusive transaction. A hub killed part-way leaves nothing
//! behind, and of two nodes that start together one waits for the other.

use super::{Db, DbError, DbResult, Handle, Tx, sql};

struct Migration {
    sqlite: &'static str,
    postgres: &'static str,
}

impl Migration {
    const fn for_both(script: &'static str) -> Self {
        Self { sqlite: script, postgres: script }
    }
}

const MIGRATIONS: &[Migration] = &[
    Migration::for_both(include_str!("../../../migrations/hub/0001_schema.sql")),
    Migration {
        sqlite: include_str!("../../../migrations/hub/0002_audit.sqlite.sql"),
        postgres: include_str!("../../../migrations/hub/0002_audit.postgres.sql"),
    },
    Migration::for_both(include_str!("../../../migrations/hub/0003_audit_chain.sql")),
    Migration {
        sqlite: include_str!("../../../migrations/hub/0004_append_only.sqlite.sql"),
        postgres: include_str!("../../../migrations/hub/0004_append_only.postgres.sql"),
    },
];

pub async fn run(db: &Db) -> DbResult<()> {
    let mut tx = db.begin_exclusive().await?;
    sql!("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)").run(&mut tx).await?;
    let (found,): (i64,) = sql!("SELECT COALESCE(MAX(version), 0) FROM migrations").one(&mut tx).await?;
    let known = MIGRATIONS.len() as i64;
    if found > known {
        return Err(DbError::TooNew { found, known });
    }
    for (version, migration) in (1_i64..).zip(MIGRATIONS).filter(|(version, _)| *version > found) {
        apply(&mut tx, migration).await?;
        sql!("INSERT INTO migrations (version) VALUES ($1)", version).run(&mut tx).await?;
    }
    tx.commit().await
}

async fn apply(tx: &mut Tx, migration: &Migration) -> sqlx::Result<()> {
    match &mut tx.conn.0 {
        Handle::Sqlite(tx) => sqlx::raw_sql(migration.sqlite).execute(&mut **tx).await.map(drop),
        Handle::Postgres(tx) => sqlx::raw_sql(migration.postgres).execute(&mut **tx).await.map(drop),
        Handle::SqlitePool(_) | Handle::PostgresPool(_) => Err(sqlx::Error::BeginFailed),
    }
}
