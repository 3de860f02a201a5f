//! Brings the schema up to date in one exclusive transaction. A hub killed part-way leaves nothing
//! behind, and of two nodes that start together one waits for the other.

use fieldpass_protocol::encoding::Digest;

use super::{Conn, DbError, DbResult, ExclusiveTx, facts, sql};

struct Migration {
    sqlite: &'static str,
    postgres: &'static str,
}

impl Migration {
    const fn for_both(script: &'static str) -> Self {
        Self { sqlite: script, postgres: script }
    }

    /// It covers both scripts, so that it still holds when a backup is restored to the other kind of database.
    /// Line endings do not count, since a checkout may change them.
    fn checksum(&self) -> Digest {
        let lines: Vec<&str> = self.sqlite.lines().chain(self.postgres.lines()).collect();
        Digest::of(lines.join("\n").as_bytes())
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
    Migration::for_both(include_str!("../../../../migrations/hub/0008_device_addresses.sql")),
    Migration::for_both(include_str!("../../../../migrations/hub/0009_unguarded_apps.sql")),
    Migration::for_both(include_str!("../../../../migrations/hub/0010_unsent_mail.sql")),
    Migration {
        sqlite: include_str!("../../../../migrations/hub/0011_bulk_changes.sqlite.sql"),
        postgres: include_str!("../../../../migrations/hub/0011_bulk_changes.postgres.sql"),
    },
    Migration::for_both(include_str!("../../../../migrations/hub/0012_clock_jumps.sql")),
    Migration::for_both(include_str!("../../../../migrations/hub/0013_reviews_in_steps.sql")),
    Migration::for_both(include_str!("../../../../migrations/hub/0014_forms_sent_twice.sql")),
    Migration::for_both(include_str!("../../../../migrations/hub/0015_people_change.sql")),
    Migration::for_both(include_str!("../../../../migrations/hub/0016_records.sql")),
    Migration {
        sqlite: include_str!("../../../../migrations/hub/0017_record_words.sqlite.sql"),
        postgres: include_str!("../../../../migrations/hub/0017_record_words.postgres.sql"),
    },
];

/// They are dropped before any migration runs, and made again after the last.
const VIEWS: &str = include_str!("../../../../migrations/hub/views.sql");

/// Marks the hub's tables on PostgreSQL. An earlier release can then find them all, and restore a backup over
/// them.
pub const TABLE_COMMENT: &str = "fieldpass";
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
    check_version_is_known(found)
}

/// Applies the migrations that the database lacks. It fails if a migration that was already applied had a
/// different text.
pub async fn up_to_date(tx: &mut ExclusiveTx) -> DbResult<()> {
    up_to(tx, VERSION).await?;
    for (version, migration) in (1..).zip(MIGRATIONS) {
        // The checksum is a fact, not a column. So every backup has it, and a database with no checksums needs no
        // schema change.
        let checksum = migration.checksum().0.to_vec();
        if facts::get_or_insert(tx, &format!("migration {version}"), checksum.clone()).await? != checksum {
            return Err(DbError::MigrationChanged(version));
        }
    }
    Ok(())
}

pub fn check_version_is_known(version: i64) -> DbResult<i64> {
    if version > VERSION { Err(DbError::TooNew(version)) } else { Ok(version) }
}

pub async fn up_to(tx: &mut ExclusiveTx, wanted: i64) -> DbResult<()> {
    let found = version(tx).await?;
    if found == 0 {
        sql!("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)").run(tx).await?;
    }
    if found < wanted {
        let views = VIEWS.lines().filter_map(|line| line.strip_prefix("CREATE VIEW ")?.split(' ').next());
        tx.script(views.map(|view| format!("DROP VIEW IF EXISTS {view};")).collect()).await?;
    }
    for (version, migration) in (1..=wanted).zip(MIGRATIONS).filter(|(version, _)| *version > found) {
        let script = if tx.is_postgres() { migration.postgres } else { migration.sqlite };
        tx.script(script.into()).await?;
        sql!("INSERT INTO migrations (version) VALUES ($1)", version).run(tx).await?;
    }
    if found < wanted && wanted == VERSION {
        tx.script(VIEWS.into()).await?;
    }
    if tx.is_postgres() && found < wanted {
        let hub_tables = tables(wanted).chain(["migrations", "rate_counts"]);
        tx.script(
            hub_tables.map(|table| format!("COMMENT ON TABLE {table} IS '{TABLE_COMMENT}';")).collect(),
        )
        .await?;
    }
    Ok(())
}

/// The tables that hold a hub's data at `version`, each after those that it refers to.
pub fn tables(version: i64) -> impl Iterator<Item = &'static str> {
    let lines = (1..=version).zip(MIGRATIONS).flat_map(|(_, migration)| migration.sqlite.lines());
    lines.filter_map(|line| line.strip_prefix("CREATE TABLE ")?.split(' ').next())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn released_migrations_are_unchanged() {
        let released = [
            "CHSaap10aMWP3H3sZtsiHvnQVxoNkTJWpadllDuKeEg",
            "xrBZyYeYDo7ZKUOCEM3EXdJRo4er2nM7VbpxpFrDw1I",
            "Dc54mmorReYIlugDxc6_zNwe-PWPZyD9IE_9lLfoEr4",
            "-5hSySEFUHe0aFfticQ8oPS8lmanH2nEa9_usA7oU3k",
            "NXz5_Lnpve1W01ncgL7myQLovboS0Bmb7ywLD7M7LDM",
            "1sd2fVBYp3OmhNbMpLVMpXPoQsfAgdRvm2_-bdMJ41c",
            "HlafnsQxG_aMmVSsh3Hn6o3EhElfXYEXZaM9J6BQitc",
        ];
        for (index, checksum) in released.into_iter().enumerate() {
            let found = MIGRATIONS[index].checksum().to_string();
            assert_eq!(found, checksum, "migration {}: never edit a released migration; add one", index + 1);
        }
    }

    #[test]
    fn a_checksum_covers_both_scripts_and_ignores_line_endings() {
        let checksum = |sqlite, postgres| Migration { sqlite, postgres }.checksum();
        let original = checksum("a;\nb;\n", "c;\n");
        assert_eq!(checksum("a;\r\nb;\r\n", "c;\r\n"), original);
        assert_ne!(checksum("a;\nx;\n", "c;\n"), original);
        assert_ne!(checksum("a;\nb;\n", "x;\n"), original);
    }
}
