//! The agent's keys in a real Secret Service: gnome-keyring, on a bus of the test's own.

use std::process::Stdio;

use fieldpass_tests::processes::{HubProcess, Ran, binary, command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::prelude::*;

#[tokio::test]
async fn keys_live_in_the_keyring_and_a_stopped_one_loses_nothing() {
    if !needs("gnome-keyring", on_path("gnome-keyring-daemon").and(on_path("dbus-daemon")).is_some()) {
        return;
    }
    let folder = scratch();
    let (home, hub) = (folder.path(), HubProcess::start(&folder.path().join("hub"), &Db::Sqlite).await);
    let address = format!("unix:path={}/bus", home.display());
    // With no service folders, the bus starts nothing by itself.
    let policy = r#"<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>"#;
    std::fs::write(
        home.join("bus.conf"),
        format!("<busconfig><type>session</type><listen>{address}</listen>{policy}</busconfig>"),
    )
    .unwrap();
    let mut bus = command("dbus-daemon")
        .args(["--nofork", "--print-address", "--config-file"])
        .arg(home.join("bus.conf"))
        .spawn()
        .unwrap();
    bus.stdout.as_mut().unwrap().read_u8().await.unwrap();

    let in_session = |program: &std::path::Path| {
        let mut program = command(program);
        program
            .env("DBUS_SESSION_BUS_ADDRESS", &address)
            .env("HOME", home)
            .env("XDG_RUNTIME_DIR", home)
            .env_remove("XDG_DATA_HOME")
            .env_remove("DISPLAY");
        program
    };
    let agent = async |arguments: &[&str]| {
        Ran::from(in_session(&binary("fieldpass-agent")).arg("--json").args(arguments), b"1").await
    };
    let start_keyring = async |password: &[u8]| {
        let mut daemon = in_session("gnome-keyring-daemon".as_ref());
        let mut daemon = daemon
            .args(["--foreground", "--unlock", "--components=secrets"])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        daemon.stdin.take().unwrap().write_all(password).await.unwrap();
        let mut ask = in_session("dbus-send".as_ref());
        ask.args([
            "--print-reply",
            "--dest=org.freedesktop.secrets",
            "/org/freedesktop/secrets",
            "org.freedesktop.Secret.Service.ReadAlias",
            "string:default",
        ]);
        eventually("the keyring", async || {
            Ran::from(&mut ask, b"").await.out.contains("collection/login").then_some(())
        })
        .await;
        daemon
    };

    let link = hub.link().await;
    agent(&["enroll", &link]).await.fails(1, "--key-file");
    let mut keyring = start_keyring(b"right").await;
    let device = text(&agent(&["enroll", &link]).await.ok()["device_id"]);
    let url = text(&agent(&["login", "--begin", "--hint", OP1]).await.ok()["url"]);
    agent(&["login", "--finish", Browser::default().walk(&url).await.back_at_app().as_str()]).await.ok();
    agent(&["capture", "reading"]).await.ok();
    assert!(home.join(".local/share/fieldpass-agent/identity").exists());

    keyring.kill().await.unwrap();
    assert_eq!(agent(&["status"]).await.ok()["state"], "locked");
    let mut still_locked = start_keyring(b"wrong").await;
    assert_eq!(agent(&["status"]).await.ok()["keys"], "locked");
    agent(&["enroll", &hub.link().await]).await.fails(4, "locked for now");
    still_locked.kill().await.unwrap();

    let _keyring = start_keyring(b"right").await;
    assert_eq!(agent(&["sync"]).await.ok()["delivered"], 1);
    hub.revoke(&device).await;
    assert_eq!(agent(&["sync"]).await.ok()["wiped"], true);
}
