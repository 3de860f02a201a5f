//! The agent's peak memory while it uploads, beside that of one with nothing to send.

use std::io::Write;
use std::path::Path;
use std::time::Instant;

use fieldpass_tests::client::Site;
use fieldpass_tests::processes::AgentCli;
use fieldpass_tests::{OP1, Seeded};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::table::Table;
use crate::usage;

/// Runs `sync --watch` to its first report, so that the process is still there to be asked. Returns its
/// peak resident memory in MB, what it delivered, and the seconds that it took.
async fn peak_of_sync(agent: &AgentCli) -> (f64, u64, f64) {
    let start = Instant::now();
    let mut child = agent.command(&["sync", "--watch"]).spawn().unwrap();
    let mut reports = BufReader::new(child.stdout.take().unwrap()).lines();
    let report: Value = serde_json::from_str(&reports.next_line().await.unwrap().unwrap()).unwrap();
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!((&report["pending"], &report["held"]), (&0.into(), &0.into()));
    let peak = usage::memory(child.id().unwrap(), "VmHWM");
    child.kill().await.unwrap();
    (peak, report["delivered"].as_u64().unwrap(), seconds)
}

pub async fn measure(hub: &Site, backlogged: &AgentCli, folder: &Path, table: &mut Table) {
    let agent = AgentCli::ready(&folder.join("filming"), hub, OP1).await;
    let beside = format!("with nothing to send, {:.1} MB", peak_of_sync(&agent).await.0);

    let (peak, delivered, seconds) = peak_of_sync(backlogged).await;
    assert!(delivered as usize >= crate::capture::BACKLOG);
    table.row(
        "Peak memory, uploading that backlog",
        format!("{peak:.1} MB; {delivered} captures in {seconds:.1} s"),
        &beside,
        "30 MB",
        peak < 30.0,
    );

    let (path, mut random) = (folder.join("video.mp4"), Seeded(2));
    let mut video = std::fs::File::create(&path).unwrap();
    (0..100).for_each(|_| video.write_all(&random.bytes(1 << 20)).unwrap());
    agent.feed(&["capture", "hazard", "--attach", path.to_str().unwrap()], "{}").await.ok();
    let (peak, delivered, seconds) = peak_of_sync(&agent).await;
    assert_eq!(delivered, 1);
    table.row(
        "Peak memory, uploading a 100 MiB file",
        format!("{peak:.1} MB; sent in {seconds:.1} s"),
        &beside,
        "30 MB",
        peak < 30.0,
    );
}
