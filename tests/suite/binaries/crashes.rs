//! `kill -9`, on both binaries. Where each kill lands varies from run to run, and must never matter.

use std::collections::BTreeSet;

use fieldpass_tests::processes::{AgentCli, HubProcess, free_port};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use super::running;
use crate::prelude::*;

fn readings(count: usize) -> String {
    (0..count).map(|n| format!("{}\n", json!({ "n": n, "note": "steady ".repeat(30) }))).collect()
}

/// Kills it a little later each time, until it gets to finish. Returns how often it was killed.
async fn until_it_survives(agent: &AgentCli, arguments: &[&str]) -> u32 {
    for kills in 0.. {
        let mut child = agent.command(arguments).spawn().unwrap();
        if tokio::time::timeout(Duration::from_millis(5) * (kills + 1), child.wait()).await.is_ok() {
            return kills;
        }
        child.kill().await.unwrap();
    }
    unreachable!()
}

async fn assert_each_once_in_order(hub: &Site, acknowledged: &[String]) {
    let feed = hub.feed().await;
    let ids: BTreeSet<String> = column(&feed, "/id").into_iter().collect();
    assert!(
        acknowledged.iter().all(|id| ids.contains(id))
            && ids.len() == feed.len()
            && hub.quarantine().await.is_empty()
    );
    let plain = feed.iter().filter(|item| item["attachments"] == json!([]));
    assert!(plain.map(|item| item["seq"].as_u64().unwrap()).is_sorted());
}

#[tokio::test]
async fn an_agent_killed_while_capturing_keeps_all_that_it_acknowledged() {
    let (_folder, hub, agent) = running(Db::Sqlite).await;
    let (mut random, mut acknowledged) = (Seeded(11), Vec::new());
    for _ in 0..12 {
        let mut child = agent.command(&["capture", "reading", "--lines"]).spawn().unwrap();
        let (mut stdin, mut stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        let feeding = tokio::spawn(async move {
            while stdin.write_all(readings(3).as_bytes()).await.is_ok() {
                sleep(Duration::from_millis(1)).await
            }
        });
        let mut printed = vec![stdout.read_u8().await.unwrap()];
        sleep(Duration::from_micros(random.below(30_000) as u64)).await;
        child.kill().await.unwrap();
        stdout.read_to_end(&mut printed).await.unwrap();
        feeding.await.unwrap();
        acknowledged.extend(
            printed
                .split(|&byte| byte == b'\n')
                .filter_map(|line| Some(text(&serde_json::from_slice::<Value>(line).ok()?["id"]))),
        );
    }
    assert_eq!(agent.run(&["sync"]).await.ok()["state"], "active");
    assert!(acknowledged.len() >= 12);
    assert_each_once_in_order(&hub, &acknowledged).await;
}

#[tokio::test]
async fn an_agent_killed_at_each_step_of_an_upload_delivers_everything_once() {
    let (folder, hub, agent) = running(Db::Sqlite).await;
    let (photo, path) = (Seeded(12).bytes(2_000_000), folder.path().join("photo.jpg"));
    std::fs::write(&path, &photo).unwrap();
    let mut acknowledged =
        column(&agent.feed(&["capture", "reading", "--lines"], readings(2000)).await.lines(), "/id");
    acknowledged.push(text(
        &agent.feed(&["capture", "hazard", "--attach", path.to_str().unwrap()], "{}").await.ok()["id"],
    ));
    // A changed role makes this sync refresh too.
    hub.grants(OP1, json!({ "app": "field", "role": "supervisor", "plant": "north" })).await.ok();
    assert!(until_it_survives(&agent, &["sync"]).await > 2);

    let report = agent.run(&["sync"]).await.ok();
    assert_eq!((&report["state"], &report["pending"]), (&json!("active"), &json!(0)));
    assert_each_once_in_order(&hub, &acknowledged).await;
    assert!(hub.download(&hub.feed().await[2000]["attachments"][0]).await.body == photo);
}

#[tokio::test]
async fn an_agent_killed_while_making_its_store_enrolling_and_wiping_gets_through() {
    let folder = scratch();
    let (hub, agent) =
        (HubProcess::start(&folder.path().join("hub"), &Db::Sqlite).await, AgentCli::new(folder.path()));
    let link = hub.link().await;
    until_it_survives(&agent, &["enroll", &link]).await;
    let device = text(&agent.run(&["enroll", &link]).await.ok()["device_id"]);
    assert_eq!(hub.list(IT, "/devices").await.len(), 1);

    agent.login(OP1).await.ok();
    let acknowledged =
        column(&agent.feed(&["capture", "reading", "--lines"], readings(500)).await.lines(), "/id");
    hub.revoke(&device).await;
    until_it_survives(&agent, &["sync"]).await;
    assert_eq!(column(&hub.quarantine().await, "/id"), acknowledged);
    assert_eq!(
        [&hub.device(&device).await["status"], &agent.status().await["state"]],
        ["wiped", "unenrolled"]
    );
    assert!(!folder_holds(&agent.dir, &device));
}

async fn a_hub_killed_during_uploads_loses_nothing_and_signs_nobody_out(db: Db) {
    let (folder, mut hub, agent) = running(db).await;
    let (photo, path) = (Seeded(13).bytes(2_000_000), folder.path().join("photo.jpg"));
    std::fs::write(&path, &photo).unwrap();
    let mut acknowledged =
        column(&agent.feed(&["capture", "reading", "--lines"], readings(2000)).await.lines(), "/id");
    acknowledged.push(text(
        &agent.feed(&["capture", "hazard", "--attach", path.to_str().unwrap()], "{}").await.ok()["id"],
    ));
    hub.grants(OP1, json!({ "app": "field", "role": "supervisor", "plant": "north" })).await.ok();
    for kills in 1.. {
        let kill = async {
            sleep(Duration::from_millis(25) * kills).await;
            hub.kill().await;
        };
        let (ran, ()) = tokio::join!(agent.run(&["sync"]), kill);
        hub.resume().await;
        assert!([0, 3].contains(&ran.code) && ran.lines()[0]["state"] == "active", "{ran:?}");
        if ran.code == 0 {
            assert!(kills > 1);
            break;
        }
    }
    assert_each_once_in_order(&hub, &acknowledged).await;
    assert!(hub.download(&hub.feed().await[2000]["attachments"][0]).await.body == photo);

    let device = text(&agent.status().await["device_id"]);
    hub.revoke(&device).await;
    hub.kill().await;
    hub.resume().await;
    assert_eq!(hub.device(&device).await["status"], "revoked");
}

async fn a_hub_killed_during_its_first_start_comes_up_whole(db: Db) {
    let folder = scratch();
    let mut hub = HubProcess::new(folder.path(), &db, free_port());
    for kills in 1.. {
        hub.spawn();
        sleep(Duration::from_millis(6) * kills).await;
        hub.kill().await;
        if folder.path().join("demo.json").exists() {
            break;
        }
    }
    hub.resume().await;
    assert_eq!((hub.list(IT, "/users").await.len(), hub.feed().await.len()), (9, 0));
}

on_both!(
    a_hub_killed_during_uploads_loses_nothing_and_signs_nobody_out,
    a_hub_killed_during_its_first_start_comes_up_whole
);
