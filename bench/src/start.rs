//! Measures how soon a new demo hub is ready, and its memory when idle.

use std::path::Path;
use std::time::{Duration, Instant};

use fieldpass_tests::database::Db;
use fieldpass_tests::http::get;
use fieldpass_tests::processes::{HubProcess, Ran, binary, command, free_port};

use crate::table::{Table, median};
use crate::usage;

pub async fn measure(folder: &Path, table: &mut Table) {
    let mut starts = Vec::new();
    let mut floors = Vec::new();
    let mut memory = 0.0_f64;
    for round in 0..5 {
        let start = Instant::now();
        Ran::from(command(binary("fieldpass")).arg("--version"), b"").await;
        floors.push(start.elapsed().as_secs_f64() * 1e3);

        let mut hub = HubProcess::new(&folder.join(format!("start-{round}")), &Db::Sqlite, free_port());
        let start = Instant::now();
        hub.spawn();
        while !get(hub.at("/readyz")).try_send().await.is_ok_and(|reply| reply.status == 200) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        starts.push(start.elapsed().as_secs_f64() * 1e3);
        tokio::time::sleep(Duration::from_secs(2)).await;
        memory = memory.max(usage::memory(hub.pid(), "VmRSS"));
        hub.stop().await;
    }
    let ready = median(&mut starts);
    let floor = median(&mut floors);
    let measured = format!("{ready:.0} ms; slowest of five, {:.0} ms", starts[4]);
    table.row(
        "A new demo hub is ready",
        measured,
        &format!("`fieldpass --version`, {floor:.0} ms"),
        "200 ms",
        ready <= 200.0,
    );
    table.row("Its memory, idle", format!("{memory:.1} MB"), "", "30 MB", memory <= 30.0);
}
