//! An agent whose disk really is full.

use fieldpass_tests::processes::{AgentCli, HubProcess};
use fieldpass_tests::small_disk::SmallDisk;

use crate::prelude::*;

#[tokio::test]
async fn a_full_disk_refuses_new_captures_and_keeps_the_rest_and_the_sign_in() {
    let Some(disk) = SmallDisk::mount(4).await else { return };
    let folder = scratch();
    let hub = HubProcess::start(&folder.path().join("hub"), &Db::Sqlite).await;
    let agent = AgentCli {
        dir: disk.inside().join("agent"),
        launcher: disk.launcher(),
        ..AgentCli::new(folder.path())
    };
    agent.run(&["enroll", &hub.link().await]).await.ok();
    agent.login(OP1).await.ok();
    let lines: String =
        (0..600).map(|n| format!("{}\n", json!({ "n": n, "note": "x".repeat(200) }))).collect();
    let mut acknowledged =
        column(&agent.feed(&["capture", "reading", "--lines"], lines).await.lines(), "/id");

    assert!(std::fs::write(disk.outside.join("filler"), vec![1; 8 << 20]).is_err());
    for n in 0..5 {
        hub.publish(&format!("no-room-{n}"), json!({ "body": "x".repeat(200_000) })).await;
    }
    let photo = folder.path().join("photo.jpg");
    std::fs::write(&photo, vec![2; 1 << 20]).unwrap();
    for _ in 0..2 {
        agent.feed(&["capture", "reading"], "1").await.fails(1, "disk is full");
        agent
            .feed(&["capture", "hazard", "--attach", photo.to_str().unwrap()], "1")
            .await
            .fails(1, "disk is full");
    }
    let status = agent.status().await;
    assert_eq!(
        [&status["state"], &status["pending"], &status["losses"]],
        [&json!("active"), &json!(600), &json!([])]
    );
    assert_eq!(agent.run(&["sync"]).await.ok()["pending"], 0, "a full disk cannot hand in its work");

    std::fs::remove_file(disk.outside.join("filler")).unwrap();
    acknowledged.push(text(&agent.feed(&["capture", "reading"], "1").await.ok()["id"]));
    agent.run(&["sync"]).await.ok();
    assert_eq!(column(&hub.feed().await, "/id"), acknowledged);
}

#[tokio::test]
async fn a_full_disk_stops_no_upload_no_sign_out_and_no_wipe() {
    let Some(disk) = SmallDisk::mount(4).await else { return };
    let folder = scratch();
    let hub = HubProcess::start(&folder.path().join("hub"), &Db::Sqlite).await;
    let agent = AgentCli {
        dir: disk.inside().join("agent"),
        launcher: disk.launcher(),
        ..AgentCli::new(folder.path())
    };
    let device = text(&agent.run(&["enroll", &hub.link().await]).await.ok()["device_id"]);
    let publish = async |prefix: &str| {
        let items: Vec<Value> =
            (0..100).map(|n| json!({ "key": format!("{prefix}{n}"), "body": "x".repeat(5000) })).collect();
        hub.backend(Method::POST, "/collections/orders").json(&json!({ "items": items })).send().await.ok();
    };
    publish("early").await;
    agent.login(OP1).await.ok();
    agent.login(OP2).await.ok();
    agent.run(&["sync"]).await.ok();
    let large = format!("{}\n", json!("x".repeat(240_000))).repeat(3) + &"1\n".repeat(500);
    agent.feed(&["capture", "reading", "--lines"], large).await.ok();

    publish("late").await;
    assert!(std::fs::write(disk.outside.join("filler"), vec![1; 8 << 20]).is_err());
    agent.run(&["logout"]).await.ok();
    hub.revoke(&device).await;
    let report = agent.run(&["sync"]).await.ok();
    assert_eq!(
        [&report["held"], &report["wiped"], &hub.device(&device).await["status"]],
        [&json!(503), &json!(true), &json!("wiped")]
    );
}
