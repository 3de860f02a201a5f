//! Runs the benchmarks, for `make bench`. `docs/benchmarks.md` gives the method, and the figures of the last
//! run.

mod backlog;
mod capture;
mod chart;
mod company;
mod fleet;
mod lists;
mod oversized;
mod peers;
mod readings;
mod records;
mod refresh;
mod revocation;
mod start;
mod storm;
mod table;
mod tokens;
mod under_load;
mod upload;
mod usage;

use std::path::PathBuf;
use std::process::ExitCode;

use fieldpass_tests::database::{Db, has_postgres};
use fieldpass_tests::processes::HubProcess;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::table::Table;

const MB: f64 = 1_000_000.0;

#[tokio::main]
async fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1).map(PathBuf::from);
    // On a real disk, or durable writes would cost nothing.
    let folder = tempfile::tempdir_in(
        arguments.next().expect("usage: fieldpass-bench FOLDER [LIBRARY LIBRARY_WITH_POLICIES]"),
    )
    .unwrap();
    let mut table = Table::start();
    let is_wanted = |part| {
        std::env::var("ONLY")
            .ok()
            .is_none_or(|only| only.is_empty() || only.split(',').any(|asked| asked == part))
    };
    let files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files }).unwrap();

    if is_wanted("start") {
        start::measure(folder.path(), &mut table).await;
    }
    if is_wanted("refresh") {
        refresh::measure(folder.path(), &mut table).await;
    }
    if is_wanted("tokens") {
        tokens::measure(folder.path(), &mut table).await;
    }
    if is_wanted("oversized") {
        oversized::measure(folder.path(), &mut table).await;
    }
    if is_wanted("backlog") {
        backlog::measure(folder.path(), &mut table).await;
    }
    if is_wanted("storm") {
        storm::on_sqlite(folder.path(), &mut table).await;
    }
    if is_wanted("storm-postgresql") && has_postgres() {
        storm::on_postgres(folder.path(), &mut table).await;
    }

    if is_wanted("agent") {
        let hub = HubProcess::start(&folder.path().join("hub"), &Db::Sqlite).await;
        let backlogged = capture::measure(&hub, folder.path(), &mut table).await;
        upload::measure(&hub, &backlogged, folder.path(), &mut table).await;
        revocation::measure(&hub, folder.path(), &mut table).await;
    }
    if is_wanted("under-load") {
        under_load::measure(folder.path(), Db::Sqlite, "SQLite", &mut table).await;
    }
    if is_wanted("under-load-postgresql") && has_postgres() {
        under_load::measure(folder.path(), Db::postgres().await, "PostgreSQL", &mut table).await;
    }
    if is_wanted("lists") {
        lists::measure(folder.path(), Db::Sqlite, "SQLite", &mut table).await;
    }
    if is_wanted("lists-postgresql") && has_postgres() {
        lists::measure(folder.path(), Db::postgres().await, "PostgreSQL", &mut table).await;
    }
    if is_wanted("records") {
        records::measure(folder.path(), Db::Sqlite, "SQLite", &mut table).await;
    }
    if is_wanted("records-postgresql") && has_postgres() {
        records::measure(folder.path(), Db::postgres().await, "PostgreSQL", &mut table).await;
    }
    if let [size, larger] =
        arguments.map(|library| library.metadata().unwrap().len() as f64 / MB).collect::<Vec<_>>()[..]
    {
        table.row("The stripped library for phones", format!("{size:.2} MB"), "", "5 MB", size <= 5.0);
        table.row("The same, with the feature `policies`", format!("{larger:.2} MB"), "", "", true);
    }
    ExitCode::from(u8::from(table.has_miss))
}
