//! The real `fieldpass` and `fieldpass-agent`, as their users run them.

mod agent_cli;
mod agent_cli_corrections;
mod agent_clock;
mod crashes;
mod descriptors;
mod full_disk;
mod hub_cli;
mod hub_disk;
mod keyring;
mod preloaded;
mod released_agent;

use fieldpass_tests::processes::{AgentCli, HubProcess};
use fieldpass_tests::story::{self, Audience};
use tempfile::TempDir;

use crate::prelude::*;

struct Nobody;

impl Audience for Nobody {
    fn step(&mut self, _: &str) {}
    fn saw(&mut self, _: String) {}
}

async fn the_field_loop_runs_end_to_end(db: Db) {
    let folder = scratch();
    let mut hub = HubProcess::start(&folder.path().join("hub"), &db).await;
    let device = story::play(&mut hub, folder.path(), &mut Nobody).await;
    assert!(get(hub.at("/")).send().await.text().contains(&device));
}

on_both!(the_field_loop_runs_end_to_end);

/// A demo hub, and an agent with its first operator signed in.
async fn running(db: Db) -> (TempDir, HubProcess, AgentCli) {
    let folder = scratch();
    let hub = HubProcess::start(&folder.path().join("hub"), &db).await;
    let agent = AgentCli::ready(folder.path(), &hub, OP1).await;
    (folder, hub, agent)
}

/// The first address that a program prints on standard error.
async fn printed_url(child: &mut tokio::process::Child) -> String {
    use tokio::io::AsyncBufReadExt;
    let mut lines = tokio::io::BufReader::new(child.stderr.as_mut().unwrap()).lines();
    loop {
        if let Some(url) =
            lines.next_line().await.unwrap().unwrap().split(' ').find(|word| word.starts_with("http"))
        {
            return url.into();
        }
    }
}
