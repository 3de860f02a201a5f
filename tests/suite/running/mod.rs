//! Running a hub: backups, several nodes, limits, monitoring and upgrades.

mod backups;
mod cdn;
mod check;
mod dead_links;
mod fixtures;
mod group_commit;
mod housekeeping;
mod limits;
mod locks;
mod monitoring;
mod moving;
mod nodes;
mod overload;
mod pgbouncer;
mod retention;
mod schedule;

use std::path::Path;

use fieldpass_tests::processes::{Ran, fieldpass};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::prelude::*;

fn path(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Each table's name and number of rows, found by asking the database.
async fn tables(db: &Db, data: &Path) -> Vec<String> {
    let names = match db {
        Db::Sqlite => "SELECT name FROM sqlite_schema WHERE type = 'table'",
        Db::Postgres(_) => {
            "SELECT CAST(tablename AS TEXT) FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'rate_counts'"
        }
    };
    let mut names = db.sql(data, names).await.unwrap();
    names.sort();
    let counts: Vec<String> =
        names.iter().map(|name| format!("SELECT '{name} ' || COUNT(*) FROM {name}")).collect();
    db.sql(data, &counts.join("; ")).await.unwrap()
}

/// A command on a stopped or running test hub's data.
async fn on(hub: &TestHub, arguments: &[&str]) -> Ran {
    fieldpass(arguments, &hub.data, &hub.db).await
}

/// Runs `statements` in a transaction on PostgreSQL, which keeps its locks until the result is dropped.
async fn hold(hub: &TestHub, statements: &str) -> PgConnection {
    let mut connection = PgConnection::connect(&hub.db.url().unwrap()).await.unwrap();
    sqlx::raw_sql(AssertSqlSafe(format!("BEGIN; {statements}"))).execute(&mut connection).await.unwrap();
    connection
}

/// How many of PostgreSQL's sessions wait for a lock.
async fn lock_waiters(hub: &TestHub) -> usize {
    hub.count("pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'").await
}

/// Returns once so many requests are waiting for news.
async fn until_waiting(site: &Site, requests: usize) {
    let are_waiting =
        async || (site.metric("fieldpass_waiting_requests ").await as usize == requests).then_some(());
    eventually("requests to wait", are_waiting).await;
}
