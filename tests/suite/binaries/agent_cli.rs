//! `fieldpass-agent`'s commands, output and exit codes.

use fieldpass_tests::processes::{AgentCli, Ran, signal};
use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{printed_url, running};
use crate::prelude::*;

#[tokio::test]
async fn before_enrolment_status_works_and_the_rest_say_why_not() {
    let folder = scratch();
    let agent = AgentCli::new(folder.path());
    let status = agent.status().await;
    assert_eq!(
        [&status["state"], &status["device_id"], &status["operator"], &status["pending"]],
        [&json!("unenrolled"), &Value::Null, &Value::Null, &json!(0)]
    );
    for command in [
        &["sync"][..],
        &["sync", "--watch"],
        &["token"],
        &["read", "orders"],
        &["login", "--begin"],
        &["logout"],
    ] {
        agent.run(command).await.fails(4, "not enrolled");
    }
    agent.run(&["enroll", "nonsense"]).await.fails(2, "not valid");
    agent.run(&["frobnicate"]).await.fails(2, "Usage");
    let secret = "A".repeat(43);
    agent
        .run(&[
            "enroll",
            &format!("http://127.0.0.1:{}/enroll#s={secret}&k={secret}", processes::free_port()),
        ])
        .await
        .fails(3, "could not be reached");
}

#[tokio::test]
async fn login_waits_on_loopback_for_the_browser() {
    let (_folder, _hub, agent) = running(Db::Sqlite).await;
    let mut login = agent.command(&["login", "--hint", OP2]).env("BROWSER", "true").spawn().unwrap();
    let back = Browser::default().walk(&printed_url(&mut login).await).await.back_at_app();
    let _silent = tokio::net::TcpStream::connect(("127.0.0.1", back.port().unwrap())).await.unwrap();
    assert_eq!(get(back.join("/callback?state=another&code=x").unwrap()).send().await.status, 404);
    assert!(get(&back).send().await.text().contains(&format!("Signed in as {OP2}")));
    assert_eq!(Ran::of(login.wait_with_output().await.unwrap()).ok()["operator"], OP2);
    agent.login(OP_SOUTH).await.fails(4, "own plant");
    assert_eq!(agent.status().await["operator"], OP2);
}

#[tokio::test]
async fn may_answers_with_the_hub_stopped_and_exits_with_4_for_no() {
    let (_folder, mut hub, agent) = running(Db::Sqlite).await;
    let text = r#"@id("light") permit (principal, action, resource) when { resource.kg < 25 };"#;
    hub.put(IT, "/apps/field/policies", json!({ "text": text, "resource": { "kg": "number" } })).await.ok();
    agent.run(&["sync"]).await.ok();
    hub.kill().await;
    let may = async |resource| agent.run(&["may", "captures:write", "--resource", resource]).await;
    assert_eq!(may(r#"{"kg": 20}"#).await.ok()["policies"], json!(["light"]));
    let refused = may(r#"{"kg": 30}"#).await;
    refused.fails(4, "No policy permits this");
    assert_eq!(refused.lines()[0]["allowed"], false);
    may("kg").await.fails(2, "its resource");
}

#[tokio::test]
async fn input_as_editors_save_it_is_captured_like_clean_input() {
    let (_folder, hub, agent) = running(Db::Sqlite).await;
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{text}").encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let lines = "{\"n\":\"é\"}\r\n\r\n  {\"n\":\"é\"} \r\n";
    let inputs = [
        lines.as_bytes().to_vec(),
        "{\"n\":\"é\"}\n{\"n\":\"é\"}".into(),
        "\u{FEFF}{\"n\":\"é\"}\r\u{FEFF}{\"n\":\"é\"}\r".into(),
        utf16(lines, u16::to_le_bytes),
        utf16(lines, u16::to_be_bytes),
    ];
    for input in &inputs {
        assert_eq!(agent.feed(&["capture", "reading", "--lines"], input).await.lines().len(), 2);
    }
    for single in [utf16("{\"n\":\"é\"}\r\n", u16::to_le_bytes), "\u{FEFF}{\n  \"n\": \"é\"\n}\n".into()] {
        agent.feed(&["capture", "reading"], single).await.ok();
    }
    agent.run(&["sync"]).await.ok();
    assert_eq!(column(&hub.feed().await, "/payload/n"), ["é"; 12]);
}

#[tokio::test]
async fn bad_input_is_named_and_what_was_acknowledged_stands() {
    let (_folder, _hub, agent) = running(Db::Sqlite).await;
    let ran = agent.feed(&["capture", "reading", "--lines"], "1\r\n\r\n2\r\n{oops\r\n4\r\n").await;
    ran.fails(2, "Line 4");
    ran.fails(2, "at column 2");
    assert_eq!(column(&ran.lines(), "/seq"), ["1", "2"]);
    agent.feed(&["capture", "reading", "--lines"], b"\"caf\xE9\"\n").await.fails(2, "UTF-8");
    agent.feed(&["capture", "reading"], "1\n2\n").await.fails(2, "one JSON value");
    for arguments in [&["capture", "reading"][..], &["capture", "reading", "--lines"]] {
        agent.feed(arguments, vec![b'7'; 20_000_000]).await.fails(2, "256 KiB");
    }
    agent.feed(&["capture", "reading", "--attach", "/no/such/file"], "1").await.fails(2, "/no/such/file");
    assert_eq!(agent.status().await["pending"], 2);
}

#[tokio::test]
async fn the_users_own_files_are_never_overwritten_or_removed() {
    let (folder, hub, agent) = running(Db::Sqlite).await;
    let put = |path: std::path::PathBuf| {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, "mine").unwrap();
        path
    };
    let names = ["files/pump.jpg", "files/draft-report.txt", "damaged-valve.jpg", "store-0.txt"];
    let mut mine = names.map(|name| put(agent.dir.join(name))).to_vec();
    for command in ["sync", "logout", "sync"] {
        agent.run(&[command]).await.ok();
    }
    for (n, name) in ["identity", "reserve", "files/pump.jpg"].into_iter().enumerate() {
        let other = AgentCli::new(&folder.path().join(format!("other-{n}")));
        mine.push(put(other.dir.join(name)));
        other.run(&["enroll", &hub.link().await]).await.fails(2, "a folder of its own");
    }
    mine.iter().for_each(|path| assert_eq!(std::fs::read_to_string(path).unwrap(), "mine"));
}

#[tokio::test]
async fn each_line_is_acknowledged_without_waiting_for_the_next() {
    let (_folder, _hub, agent) = running(Db::Sqlite).await;
    let mut capture = agent.command(&["capture", "reading", "--lines"]).spawn().unwrap();
    let mut acknowledged = BufReader::new(capture.stdout.take().unwrap()).lines();
    for (seq, input) in [(1, "1\n{\"half\":"), (2, "2}\r\n"), (3, "3\n\n")] {
        capture.stdin.as_mut().unwrap().write_all(input.as_bytes()).await.unwrap();
        assert!(acknowledged.next_line().await.unwrap().unwrap().ends_with(&format!("\"seq\":{seq}}}")));
    }
}

#[tokio::test]
async fn read_token_headers_and_queue_print_what_scripts_need() {
    let (folder, hub, agent) = running(Db::Sqlite).await;
    hub.backend(Method::PUT, "/collections/orders/a")
        .body(r#"{"plant": "north", "body": {"torque": 1.50}}"#)
        .send()
        .await
        .ok();
    let photo = folder.path().join("Leak.JPG");
    std::fs::write(&photo, "pixels").unwrap();
    agent.feed(&["capture", "hazard", "--attach", photo.to_str().unwrap()], "{}").await.ok();
    let report = agent.run(&["sync"]).await.ok();
    assert_eq!(
        with(
            report.clone(),
            json!({ "state": "active", "delivered": 1, "held": 0, "pulled": 1, "pending": 0 })
        ),
        report
    );
    let file = &hub.feed().await[0]["attachments"][0];
    assert_eq!([&file["name"], &file["media_type"]], ["Leak.JPG", "image/jpeg"]);
    assert_eq!(
        agent.run(&["read", "orders"]).await.out,
        "{\"items\":[{\"key\":\"a\",\"body\":{\"torque\": 1.50}}]}\n"
    );
    assert_eq!(agent.run(&["queue"]).await.ok()["items"][0]["state"], "delivered");

    let token = text(&agent.run(&["token"]).await.ok()["access_token"]);
    let headers = agent.run(&["headers", "GET", "https://api.example/x"]).await.ok();
    assert_eq!(
        (text(&headers["Authorization"]), &jwt_part(&text(&headers["DPoP"]), 1)["htu"]),
        (format!("DPoP {token}"), &json!("https://api.example/x"))
    );
    let words = Ran::from(&mut agent.in_words(&["status"]), b"").await.out;
    assert!(words.contains(OP1) && words.contains("up to 6 days 23 hours more"), "{words}");
}

#[tokio::test]
async fn pins_come_from_the_environment_and_wrong_ones_count() {
    let (_folder, hub, agent) = running(Db::Sqlite).await;
    let with_pin = async |pin: &str, arguments: &[&str]| {
        Ran::from(agent.command(arguments).env("FIELDPASS_PIN", pin), b"1").await
    };
    let as_first = ["--operator", OP1, "capture", "reading"];
    agent.run(&["set-pin"]).await.fails(2, "FIELDPASS_PIN");
    with_pin("12", &["set-pin"]).await.fails(2, "4 to 64");
    with_pin("1234", &["set-pin"]).await.ok();
    agent.login(OP2).await.ok();
    agent.feed(&as_first, "1").await.fails(4, "Enter your PIN");
    with_pin("9999", &["--operator", OP1, "set-pin"]).await.fails(4, "4 tries left");
    with_pin("1234", &as_first).await.ok();
    assert_eq!(agent.status().await["operator"], OP2);
    with_pin("1234", &["switch", OP1]).await.ok();
    agent.run(&["lock"]).await.ok();
    assert_eq!(agent.status().await["state"], "locked");
    Ran::from(agent.command(&["set-pin"]).env("FIELDPASS_PIN", "1234").env("FIELDPASS_NEW_PIN", "5678"), b"")
        .await
        .ok();

    for _ in 0..5 {
        with_pin("1234", &as_first).await.fails(4, "wrong");
    }
    with_pin("5678", &as_first).await.fails(4, "not signed in");
    assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], 1);
    assert_eq!(column(&hub.feed().await, "/operator/email"), [OP1]);
}

#[tokio::test]
async fn a_missing_key_file_means_gone_and_enroll_makes_a_new_one() {
    let (_folder, hub, agent) = running(Db::Sqlite).await;
    agent.feed(&["capture", "reading"], "1").await.ok();
    std::fs::write(&agent.key_file, "somebody's other file").unwrap();
    agent.run(&["enroll", &hub.link().await]).await.fails(1, "not a key file");
    assert_eq!(agent.status().await["state"], "locked");

    std::fs::remove_file(&agent.key_file).unwrap();
    agent.run(&["sync"]).await.fails(4, "keys are gone");
    let status = agent.status().await;
    assert_eq!(
        [&status["state"], &status["keys"], &status["pending"]],
        [&json!("unenrolled"), &json!("gone"), &json!(1)]
    );
    agent.run(&["enroll", &hub.link().await]).await.ok();
    assert_eq!(agent.run(&["sync"]).await.ok()["held"], 1);
    use std::os::unix::fs::PermissionsExt;
    assert_eq!(agent.key_file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn watch_outlasts_an_outage_and_ends_with_the_wipe() {
    let (_folder, mut hub, agent) = running(Db::Sqlite).await;
    let device = text(&agent.status().await["device_id"]);
    let stopped = agent.command(&["sync", "--watch"]).spawn().unwrap();
    let watching = agent.command(&["sync", "--watch"]).spawn().unwrap();
    for count in 1..=2 {
        agent.feed(&["capture", "reading"], "1").await.ok();
        if count == 2 {
            hub.resume().await;
            signal(&watching, Signal::USR1);
        }
        eventually("the capture", async || (hub.feed().await.len() == count).then_some(())).await;
        if count == 1 {
            hub.kill().await;
        }
    }
    signal(&stopped, Signal::TERM);
    assert_eq!(Ran::of(stopped.wait_with_output().await.unwrap()).code, 0);
    hub.revoke(&device).await;
    assert_eq!(Ran::of(watching.wait_with_output().await.unwrap()).ok()["wiped"], true);
    assert_eq!(hub.device(&device).await["status"], "wiped");
}
