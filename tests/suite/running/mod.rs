//! Running a hub: backups, several nodes, limits, monitoring and upgrades.

mod backups;
mod cdn;
mod check;
mod clock_jumps;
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

/// Returns once so many requests are waiting for news.
async fn until_waiting(site: &Site, requests: usize) {
    let are_waiting =
        async || (site.metric("fieldpass_waiting_requests ").await as usize == requests).then_some(());
    eventually("requests to wait", are_waiting).await;
}
