//! The field loop from end to end, through the real binaries and the real routes. It is both a test
//! and what `make demo` plays.

use std::path::Path;

use serde_json::{Value, json};

use crate::client::jwt_part;
use crate::http::{column, text};
use crate::processes::{AgentCli, HubProcess};
use crate::{HEAD_NORTH, IT, OP1, files_in, folder_holds};

/// Hears each step's title, and then what it showed.
pub trait Audience {
    fn step(&mut self, title: &str);
    fn saw(&mut self, fact: String);
}

async fn capture(agent: &AgentCli, readings: &[Value]) -> Vec<String> {
    let lines: String = readings.iter().map(|reading| format!("{reading}\n")).collect();
    let ran = agent.feed(&["capture", "reading", "--lines"], lines).await;
    ran.ok();
    column(&ran.lines(), "/id")
}

/// `hub` must be running. Returns the id of the phone, which is wiped by the end.
/// The demo may have sample captures too.
async fn feed_of(hub: &HubProcess, device: &str) -> Vec<serde_json::Value> {
    hub.feed().await.into_iter().filter(|item| item["device_id"] == device).collect()
}

pub async fn play(hub: &mut HubProcess, phone: &Path, audience: &mut dyn Audience) -> String {
    let agent = AgentCli::new(phone);
    let reading = |meter: &str, kpa: f64| json!({ "meter": meter, "pressure_kpa": kpa });

    audience.step("The north plant's Plant Head makes an enrolment link");
    let issued = hub
        .post(
            HEAD_NORTH,
            "/enrollments",
            json!({ "app": "field", "plant": "north", "label": "Shift phone 1" }),
        )
        .await
        .ok();
    let link = text(&issued["link"]);
    audience.saw(format!(
        "{}#... works once, until {}",
        link.split('#').next().unwrap(),
        text(&issued["expires_at"])
    ));

    audience.step("A phone enrols with it");
    let device = text(&agent.run(&["enroll", &link]).await.ok()["device_id"]);
    assert_eq!(agent.status().await["state"], "signed_out");
    audience.saw(format!("device {device}"));

    audience.step("An operator signs in through the hub and the identity provider, with PKCE");
    agent.login(OP1).await.ok();
    let token = agent.run(&["token"]).await.ok()["access_token"].clone();
    let claims = jwt_part(&text(&token), 1);
    let hours = (claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap()) / 3600;
    assert_eq!((hours, text(&claims["device"]), text(&claims["email"])), (8, device.clone(), OP1.into()));
    assert_eq!(hub.validate("field", &token).await["cnf"], claims["cnf"]);
    audience.saw(format!(
        "{OP1} has a token for {hours} hours, bound to the phone's key {}",
        text(&claims["cnf"]["jkt"])
    ));

    audience.step("The hub is stopped. The operator captures three readings with no network");
    hub.stop().await;
    let readings =
        [reading("digester-one", 101.3), reading("digester-two", 99.8), reading("flare-stack", 12.5)];
    let offline = capture(&agent, &readings).await;
    agent.run(&["sync"]).await.fails(3, "could not be reached");
    let status = agent.status().await;
    assert_eq!((&status["state"], &status["pending"]), (&json!("active"), &json!(3)));
    for secret in ["digester-one", "pressure_kpa", "fp_rt_", OP1, text(&token).rsplit('.').next().unwrap()] {
        assert!(!folder_holds(&agent.dir, secret), "{secret} is readable in the agent's folder");
    }
    audience.saw("3 are queued, sealed. The sync failed, and the operator is still signed in".into());

    audience.step("The hub is back. The phone syncs twice, and each reading reaches the app's feed once");
    hub.resume().await;
    assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], 3);
    assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], 0);
    let feed = feed_of(hub, &device).await;
    assert_eq!(column(&feed, "/id"), offline);
    for (item, reading) in feed.iter().zip(&readings) {
        assert_eq!(
            (&item["payload"], &item["operator"]["email"], &item["plant"]),
            (reading, &json!(OP1), &json!("north"))
        );
        audience.saw(format!("{}  {}  by {OP1}", item["seq"], item["payload"]));
    }

    audience.step("Two more readings are captured. The phone goes missing, and IT revokes it");
    let unsent = capture(&agent, &[reading("digester-one", 102.0), reading("flare-stack", 9999.0)]).await;
    hub.post(IT, &format!("/devices/{device}/revoke"), json!({ "reason": "left on a truck" })).await.ok();
    assert_eq!(hub.validate("field", &token).await, json!({ "active": false }));
    assert_eq!(hub.device(&device).await["status"], "revoked");
    audience.saw("apps that ask are told at once that its unexpired token is no longer active".into());

    audience.step("On its next contact the phone hands its work to quarantine, wipes itself and confirms");
    let report = agent.run(&["sync"]).await.ok();
    assert_eq!(
        [&report["delivered"], &report["held"], &report["pending"], &report["wiped"]],
        [&json!(0), &json!(2), &json!(0), &json!(true)]
    );
    assert_eq!(hub.device(&device).await["status"], "wiped");
    assert_eq!(agent.status().await["state"], "unenrolled");
    agent.feed(&["capture", "reading"], "{}").await.fails(4, "revoked");
    agent.run(&["token"]).await.fails(4, "revoked");
    assert!(!agent.key_file.exists() && !folder_holds(&agent.dir, &device));
    assert!(files_in(&agent.dir.join("files")).is_empty());
    assert_eq!(feed_of(hub, &device).await.len(), 3);
    audience.saw(
        "2 are held and none reached the app. The phone's keys are gone, and the hub lists it as wiped"
            .into(),
    );

    audience.step("The Plant Head reviews what was held: one is released, the other discarded");
    let held = hub.list(HEAD_NORTH, &format!("/quarantine?device_id={device}")).await;
    assert_eq!(
        (column(&held, "/id"), column(&held, "/reason")),
        (unsent.clone(), vec!["device_revoked".to_owned(); 2])
    );
    hub.post(
        HEAD_NORTH,
        &format!("/quarantine/{}/release", unsent[0]),
        json!({ "reason": "matches the gauge log" }),
    )
    .await
    .ok();
    hub.post(
        HEAD_NORTH,
        &format!("/quarantine/{}/discard", unsent[1]),
        json!({ "reason": "not a possible pressure" }),
    )
    .await
    .ok();
    assert_eq!(column(&feed_of(hub, &device).await, "/id"), [&offline[..], &unsent[..1]].concat());
    assert!(hub.quarantine().await.is_empty());
    audience
        .saw(format!("released {}, discarded {}. The feed has 4", held[0]["payload"], held[1]["payload"]));

    audience.step("All of it is in the audit log");
    let events = column(&hub.list(IT, &format!("/audit?device_id={device}")).await, "/event");
    let expected = [
        "device.enrolled",
        "login.succeeded",
        "device.revoked",
        "device.wipe_ordered",
        "capture.held",
        "device.wiped",
        "capture.released",
        "capture.discarded",
    ];
    assert_eq!(events, expected);
    audience.saw(events.join(", "));
    device
}
