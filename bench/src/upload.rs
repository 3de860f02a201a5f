//! Measures the agent's peak memory while it uploads, beside that of one with nothing to send.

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

struct MeasuredSync {
    /// Peak resident memory, in MB.
    peak: f64,
    delivered: u64,
    seconds: f64,
}

/// Runs `sync --watch` to its first report, so that the process is still there to be measured.
async fn measure_sync(agent: &AgentCli) -> MeasuredSync {
    let start = Instant::now();
    let mut child = agent.command(&["sync", "--watch"]).spawn().unwrap();
    let mut reports = BufReader::new(child.stdout.take().unwrap()).lines();
    let report: Value = serde_json::from_str(&reports.next_line().await.unwrap().unwrap()).unwrap();
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!((&report["pending"], &report["held"]), (&0.into(), &0.into()));
    let peak = usage::memory(child.id().unwrap(), "VmHWM");
    child.kill().await.unwrap();
    MeasuredSync { peak, delivered: report["delivered"].as_u64().unwrap(), seconds }
}

pub async fn measure(hub: &Site, backlogged: &AgentCli, folder: &Path, table: &mut Table) {
    let agent = AgentCli::ready(&folder.join("filming"), hub, OP1).await;
    let beside = format!("with nothing to send, {:.1} MB", measure_sync(&agent).await.peak);

    let MeasuredSync { peak, delivered, seconds } = measure_sync(backlogged).await;
    assert!(delivered as usize >= crate::capture::BACKLOG);
    table.row(
        "Peak memory, uploading that backlog",
        format!("{peak:.1} MB; {delivered} captures in {seconds:.1} s"),
        &beside,
        "30 MB",
        peak < 30.0,
    );

    let path = folder.join("video.mp4");
    let mut random = Seeded(2);
    let mut video = std::fs::File::create(&path).unwrap();
    (0..100).for_each(|_| video.write_all(&random.bytes(1 << 20)).unwrap());
    agent.feed(&["capture", "hazard", "--attach", path.to_str().unwrap()], "{}").await.ok();
    let MeasuredSync { peak, delivered, seconds } = measure_sync(&agent).await;
    assert_eq!(delivered, 1);
    table.row(
        "Peak memory, uploading a 100 MiB file",
        format!("{peak:.1} MB; sent in {seconds:.1} s"),
        &beside,
        "30 MB",
        peak < 30.0,
    );
}
