//! Brings the schema up to date in one exclusive transaction. A hub killed part-way leaves nothing
//! behind, and of two nodes that start together one waits for the other.

use super::{Conn, DbError, DbResult, Tx, sql};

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
    Migration::for_both(include_str!("../../../../migrations/hub/0001_schema.sql")),
    Migration {
        sqlite: include_str!("../../../../migrations/hub/0002_audit.sqlite.sql"),
        postgres: include_str!("../../../../migrations/hub/0002_audit.postgres.sql"),
    },
    Migration::for_both(include_str!("../../../../migrations/hub/0003_audit_chain.sql")),
    Migration {
        sqlite: include_str!("../../../../migrations/hub/0004_append_only.sqlite.sql"),
        postgres: include_str!("../../../../migrations/hub/0004_append_only.postgres.sql"),
    },
    Migration {
        sqlite: include_str!("../../../../migrations/hub/0005_passing.sqlite.sql"),
        postgres: include_str!("../../../../migrations/hub/0005_passing.postgres.sql"),
    },
    Migration::for_both(include_str!("../../../../migrations/hub/0006_access.sql")),
    Migration::for_both(include_str!("../../../../migrations/hub/0007_accounts.sql")),
];

/// Marks the hub's tables on PostgreSQL, so that an earlier release can tell which they are, and restore over them.
pub const OWN: &str = "fieldpass";
pub const VERSION: i64 = MIGRATIONS.len() as i64;

pub async fn version(conn: &mut Conn) -> DbResult<i64> {
    let exists = match conn.is_postgres() {
        true => sql!("SELECT to_regclass('migrations') IS NOT NULL"),
        false => sql!("SELECT COUNT(*) > 0 FROM sqlite_schema WHERE name = 'migrations'"),
    };
    if exists.one::<(bool,)>(conn).await? == (false,) {
        return Ok(0);
    }
    let (found,) = sql!("SELECT COALESCE(MAX(version), 0) FROM migrations").one(conn).await?;
    known(found)
}

pub fn known(version: i64) -> DbResult<i64> {
    if version > VERSION { Err(DbError::TooNew(version)) } else { Ok(version) }
}

/// `tx` must be exclusive.
pub async fn up_to(tx: &mut Tx, wanted: i64) -> DbResult<()> {
    let found = version(tx).await?;
    if found == 0 {
        sql!("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)").run(tx).await?;
    }
    for (version, migration) in (1..=wanted).zip(MIGRATIONS).filter(|(version, _)| *version > found) {
        tx.script(if tx.is_postgres() { migration.postgres } else { migration.sqlite }.into()).await?;
        sql!("INSERT INTO migrations (version) VALUES ($1)", version).run(tx).await?;
    }
    if tx.is_postgres() && found < wanted {
        let own = tables(wanted).chain(["migrations", "rate_counts"]);
        tx.script(own.map(|table| format!("COMMENT ON TABLE {table} IS '{OWN}';")).collect()).await?;
    }
    Ok(())
}

/// The tables that hold a hub's data at `version`, each after those that it refers to.
pub fn tables(version: i64) -> impl Iterator<Item = &'static str> {
    let lines = (1..=version).zip(MIGRATIONS).flat_map(|(_, migration)| migration.sqlite.lines());
    lines.filter_map(|line| line.strip_prefix("CREATE TABLE ")?.split(' ').next())
}
