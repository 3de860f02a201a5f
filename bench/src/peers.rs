//! Starts the programs in `bench/peers`. Each prints one line of JSON, and stops when its input closes.

use std::path::Path;
use std::process::Stdio;

use fieldpass_tests::processes::command;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

/// A launcher's exit code when its peer is not installed.
const NOT_INSTALLED: i32 = 3;

pub struct Peer {
    /// The line of JSON that it printed.
    pub output: Value,
    child: Child,
}

impl Peer {
    pub async fn start(name: &str, arguments: &[&Path]) -> Option<Self> {
        let launcher = format!("{}/peers/dist/{name}.js", env!("CARGO_MANIFEST_DIR"));
        let mut child =
            command("node").arg(launcher).args(arguments).stderr(Stdio::inherit()).spawn().unwrap();
        let Some(line) = BufReader::new(child.stdout.take().unwrap()).lines().next_line().await.unwrap()
        else {
            assert_eq!(child.wait().await.unwrap().code(), Some(NOT_INSTALLED), "{name} failed");
            return None;
        };
        Some(Self { output: serde_json::from_str(&line).unwrap(), child })
    }

    pub async fn stop(mut self) {
        // Waiting closes its input.
        self.child.wait().await.unwrap();
    }
}
