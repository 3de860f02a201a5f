//! The hub under libfaketime, which is how people try it with a moved clock.

use std::path::{Path, PathBuf};

use fieldpass::{Clock, SystemClock};
use fieldpass_protocol::time::Timestamp;
use fieldpass_tests::processes::{AgentCli, HubProcess, free_port};

use crate::prelude::*;

/// Debian puts it under the architecture's folder, and other systems directly under `lib` or `lib64`.
fn libfaketime(name: &str) -> Option<PathBuf> {
    let by_architecture = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let folders = [by_architecture.as_str(), "/usr/lib", "/usr/lib64", "/usr/local/lib"];
    let mut files = folders.iter().map(|folder| Path::new(folder).join("faketime").join(name));
    let found = files.find(|file| file.exists());
    needs("libfaketime", found.is_some());
    found
}

async fn delivers_a_capture_a_day_ahead(library: &str) {
    let Some(library) = libfaketime(library) else { return };
    let folder = scratch();
    let mut hub = HubProcess::new(&folder.path().join("hub"), &Db::Sqlite, free_port());
    hub.environment = vec![("LD_PRELOAD", library.display().to_string()), ("FAKETIME", "+1d".into())];
    let began = SystemClock.now();
    hub.resume().await;

    let agent = AgentCli::ready(folder.path(), &hub, OP1).await;
    agent.feed(&["capture", "reading"], "{}").await.ok();
    assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], 1);

    let received_at: Timestamp = serde_json::from_value(hub.feed().await[0]["received_at"].clone()).unwrap();
    assert!((began + DAY..=SystemClock.now() + DAY).contains(&received_at), "{received_at}");
    hub.stop().await;
}

#[tokio::test]
async fn the_hub_runs_a_day_ahead_under_libfaketime() {
    delivers_a_capture_a_day_ahead("libfaketime.so.1").await;
}

#[tokio::test]
async fn the_hub_runs_a_day_ahead_under_libfaketime_for_threads() {
    delivers_a_capture_a_day_ahead("libfaketimeMT.so.1").await;
}
