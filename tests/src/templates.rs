//! Databases with the hub's tables and no data, which a test copies in place of running every migration.
//!
//! The real hub makes each template once for each test process, and its data is then removed. That leaves what the
//! migrations alone would leave, since none of them adds rows to an empty database.

use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fieldpass::{Hub, Mode, Settings};
use rusqlite::config::DbConfig;
use tempfile::TempDir;

use crate::hub::scratch;
use crate::postgres::Cluster;
use crate::time::World;
use crate::wait_for;

/// The table in which the hub notes the migrations that it has run.
const MIGRATIONS: &str = "migrations";

/// Opens a demo hub, which migrates its database, and closes it again. Returns its data folder.
fn migrate(database_url: Option<String>) -> TempDir {
    let folder = scratch();
    let mut settings = Settings::parse("", std::iter::empty()).unwrap();
    settings.listen = ([127, 0, 0, 1], 1).into();
    settings.database_url = database_url.map(Into::into);
    let data = folder.path();
    wait_for(async move || {
        Hub::open(data, settings, Mode::Demo, Arc::new(World::default())).await.unwrap();
    });
    folder
}

fn make_sqlite() -> rusqlite::Result<Vec<u8>> {
    let folder = migrate(None);
    let database = rusqlite::Connection::open(folder.path().join("hub.db"))?;
    // Triggers guard the audit log against deletion.
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, false)?;
    let mut tables = database.prepare("SELECT name FROM sqlite_schema WHERE type = 'table' AND name <> ?")?;
    let names: Vec<String> = tables.query_map([MIGRATIONS], |row| row.get(0))?.collect::<Result<_, _>>()?;
    for name in names {
        database.execute_batch(&format!("DELETE FROM {name}"))?;
    }
    let copy = folder.path().join("template.db");
    database.execute("VACUUM INTO ?", [copy.to_str()])?;
    Ok(std::fs::read(copy).unwrap())
}

/// Makes the data folder `data`, with a copy of the SQLite template in it.
pub fn copy_sqlite(data: &Path) {
    static TEMPLATE: OnceLock<Vec<u8>> = OnceLock::new();
    let template = TEMPLATE.get_or_init(|| make_sqlite().unwrap());
    std::fs::DirBuilder::new().mode(0o700).create(data).unwrap();
    let file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(data.join("hub.db"));
    file.unwrap().write_all(template).unwrap();
}

/// Makes the PostgreSQL template in `cluster`, and returns its name.
pub fn make_postgres(cluster: &Cluster) -> &'static str {
    const NAME: &str = "migrated";
    let url = wait_for(async || cluster.create(NAME).await);
    migrate(Some(url));
    // A replica's session fires no triggers, and those guard the audit log against deletion.
    let empty = format!(
        "SET session_replication_role = replica;
         DO $$ BEGIN EXECUTE (
             SELECT 'TRUNCATE ' || string_agg(tablename, ', ') || ' RESTART IDENTITY'
             FROM pg_tables WHERE schemaname = 'public' AND tablename <> '{MIGRATIONS}'
         ); END $$"
    );
    // A database cannot be copied while anyone is connected to it.
    let disconnect =
        format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{NAME}'");
    wait_for(async || {
        cluster.run_in(NAME, &[empty]).await;
        cluster.administer(&[disconnect]).await;
    });
    NAME
}
