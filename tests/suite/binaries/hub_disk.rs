//! A hub whose disk really fills up.

use std::path::{Path, PathBuf};

use fieldpass_tests::processes::{AgentCli, HubProcess, free_port};
use fieldpass_tests::small_disk::SmallDisk;

use crate::prelude::*;

const MIB: usize = 1 << 20;
/// A quarter of it is the reserve.
const DISK_MIB: usize = 48;

async fn hub_on(disk: &SmallDisk) -> HubProcess {
    let mut hub = HubProcess::new(&disk.outside.join("hub"), &Db::Sqlite, free_port());
    hub.launcher = disk.launcher();
    hub.data_as_launched = Some(disk.inside().join("hub"));
    hub.resume().await;
    let ballast = hub.data.join("disk-reserve");
    let is_kept = async || ballast.metadata().ok().filter(|file| file.len() as usize == DISK_MIB * MIB / 8);
    eventually("the ballast", is_kept).await;
    hub
}

/// Fills the disk with another program's file, until only `mib` are free.
async fn leave_free(hub: &HubProcess, disk: &Path, mib: usize) -> PathBuf {
    let filler = disk.join(format!("filler-{mib}"));
    let free = hub.metric("fieldpass_disk_free_bytes").await as usize;
    std::fs::write(&filler, vec![1; free - mib * MIB]).unwrap();
    filler
}

#[tokio::test]
async fn as_the_disk_fills_attachments_are_refused_then_captures_and_never_a_revocation() {
    let Some(disk) = SmallDisk::mount(DISK_MIB).await else { return };
    let folder = scratch();
    let hub = hub_on(&disk).await;
    assert_eq!(hub.metric("fieldpass_disk_reserve_bytes").await as usize, 12 * MIB);
    let agent = AgentCli::ready(&folder.path().join("kept"), &hub, OP1).await;
    let lost = AgentCli::ready(&folder.path().join("lost"), &hub, OP1).await;
    let photo = folder.path().join("photo.jpg");
    std::fs::write(&photo, vec![2; 100_000]).unwrap();

    let first_filler = leave_free(&hub, &disk.outside, 10).await;
    agent.feed(&["capture", "hazard", "--attach", photo.to_str().unwrap()], "1").await.ok();
    agent.feed(&["capture", "reading"], "2").await.ok();
    assert_eq!(agent.run(&["sync"]).await.code, 3);
    assert_eq!(column(&hub.feed().await, "/kind"), ["reading"]);

    let second_filler = leave_free(&hub, &disk.outside, 5).await;
    for phone in [&agent, &lost] {
        phone.feed(&["capture", "reading"], "3").await.ok();
        assert_eq!(phone.run(&["sync"]).await.code, 3);
    }
    let document = hub.backend(Method::PUT, "/collections/orders/1").json(&json!({ "body": 1 })).send().await;
    assert!(document.refused(503, "unavailable").contains("disk is nearly full"));
    assert_eq!(get(hub.at("/readyz")).send().await.status, 200);

    // The phone hears its order, although every request of its sync carries a capture.
    hub.revoke(text(&lost.status().await["device_id"])).await;
    lost.run(&["sync"]).await;
    let status = lost.status().await;
    assert_eq!([&status["state"], &status["pending"]], [&json!("revoked"), &json!(1)]);

    std::fs::remove_file(first_filler).and(std::fs::remove_file(second_filler)).unwrap();
    assert_eq!(agent.run(&["sync"]).await.ok()["pending"], 0);
    assert_eq!(hub.feed().await.len(), 3);
    assert_eq!(lost.run(&["sync"]).await.ok()["held"], 1);
}

#[tokio::test]
async fn a_disk_that_another_program_has_filled_still_takes_a_revocation() {
    let Some(disk) = SmallDisk::mount(DISK_MIB).await else { return };
    let hub = hub_on(&disk).await;
    let tokens = hub.sign_in("portal", OP2, None).await;
    let person = hub.user_id(OP2).await;
    let fill =
        |name: &str| assert!(std::fs::write(disk.outside.join(name), vec![1; DISK_MIB * MIB]).is_err());

    // Paused, so that the hub cannot give up its ballast while the file is still growing.
    hub.pause();
    fill("first");
    hub.unpause();
    hub.post(IT, &format!("/users/{person}/disable"), json!({ "reason": "left" })).await.ok();
    assert!(!hub.is_live("portal", &tokens).await);

    fill("second");
    let detail = get(hub.at("/readyz")).send().await.refused(503, "unavailable");
    assert!(detail.contains("disk is full"), "{detail}");
}
