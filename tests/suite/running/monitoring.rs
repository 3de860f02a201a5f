//! Health, metrics, the log, and stopping.

use std::process::Stdio;

use fieldpass_tests::processes::{HubProcess, Ran, binary, command, fieldpass, free_port, signal};
use rustix::process::Signal;

use crate::prelude::*;

async fn the_figures_follow_what_happens(db: Db) {
    let (hub, phone) = field(db).await;
    let reaches = async |name: &str, value: f64| {
        eventually(name, async || (hub.metric(name).await == value).then_some(())).await
    };
    let reused = "fieldpass_audit_events_total{event=\"token.reused\"}";
    assert_eq!(hub.metric(reused).await, 0.0);

    // A phone's own late request is no alarm.
    let device = raw_device::RawDevice::ready(&hub, OP2).await;
    for (app, key, first) in [
        ("field", Some(&device.key), device.tokens.clone()),
        ("portal", None, hub.sign_in("portal", OP2, None).await),
    ] {
        let second = hub.refresh(app, key, &first).await.ok();
        hub.refresh(app, key, &second).await.ok();
        hub.refresh(app, key, &first).await.refused(400, "token_reused");
    }
    reaches(reused, 1.0).await;
    reaches("fieldpass_delayed_requests_total", 1.0).await;

    phone.take_readings(2);
    hub.revoke(phone.id()).await;
    let wipes = async || {
        (hub.metric("fieldpass_unconfirmed_wipes").await, hub.metric("fieldpass_overdue_wipes").await)
    };
    assert_eq!(wipes().await, (1.0, 0.0));
    hub.world.pass(2 * DAY);
    assert_eq!(wipes().await, (1.0, 1.0));
    hub.world.pass(7 * DAY);
    assert_eq!(wipes().await, (1.0, 0.0));
    phone.synced().await;
    assert_eq!(wipes().await, (0.0, 0.0));
    assert_eq!(
        [hub.metric("fieldpass_held_captures").await, hub.metric("fieldpass_captures_received_total").await],
        [2.0, 2.0]
    );

    get(hub.at("/no/such/page")).send().await;
    let all = get(hub.at("/metrics")).send().await.text();
    assert!(
        all.contains("route=\"/api/v1/admin/devices/{id}/revoke\",status=\"200\"} 1")
            && all.contains("route=\"other\",status=\"404\"} 1"),
        "{all}"
    );
    assert!(!all.contains("no/such"));
}

on_both!(the_figures_follow_what_happens);

#[tokio::test]
async fn a_real_hub_guards_its_figures_and_logs_json_with_request_ids() {
    let (folder, token) = (scratch(), "0123456789abcdef01234567");
    fieldpass(&["init", "--owner", "owner@corp.example"], folder.path(), &Db::Sqlite).await.says("Set up");
    for (proxies, token) in [("", ""), ("127.0.0.0/8", token)] {
        let listen = format!("127.0.0.1:{}", free_port());
        let mut serve = command(binary("fieldpass"));
        serve.args(["serve", "--listen", &listen, "--data"]).arg(folder.path()).stdout(Stdio::null());
        let hub = serve
            .env("FIELDPASS_TRUSTED_PROXIES", proxies)
            .env("FIELDPASS_METRICS_TOKEN", token)
            .spawn()
            .unwrap();
        let at = |path: &str| get(format!("http://{listen}{path}"));
        assert_eq!(eventually("the hub", async || at("/healthz").try_send().await.ok()).await.status, 200);

        let figures = async |given: &str| at("/metrics").bearer(given).send().await.status;
        let statuses = [at("/metrics").send().await.status, figures("wrong").await, figures(token).await];
        assert_eq!(statuses, if token.is_empty() { [404; 3] } else { [401, 401, 200] });
        let asked = at("/%22quoted%22?code=secret")
            .header("x-request-id", "from-the-proxy")
            .header("x-forwarded-for", "192.0.2.7");
        let id = asked.send().await.header("x-request-id").to_owned();
        assert_ne!(
            at("/readyz").header("x-request-id", "not \"plain\"").send().await.header("x-request-id"),
            "not \"plain\""
        );

        signal(&hub, Signal::TERM);
        let log = Ran::of(hub.wait_with_output().await.unwrap()).err;
        let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let line = lines.iter().find(|line| line["request_id"] == id).unwrap();
        assert_eq!(
            [&line["level"], &line["status"], &line["code"]],
            [&json!("info"), &json!(404), &json!("not_found")]
        );
        let is_believed = !proxies.is_empty();
        assert_eq!(
            [id == "from-the-proxy", line["ip"] == "192.0.2.7", log.contains("secret")],
            [is_believed, is_believed, false]
        );
    }
}

#[tokio::test]
async fn a_stopping_hub_says_so_first_and_finishes_what_it_has_begun() {
    let folder = scratch();
    let mut hub = HubProcess::new(&folder.path().join("hub"), &Db::Sqlite, free_port());
    hub.environment.push(("FIELDPASS_STOP_DELAY_SECONDS", "8".into()));
    hub.resume().await;
    let waiting = tokio::spawn(hub.backend(Method::GET, "/captures?wait=60").send());
    eventually("the reader", async || (hub.metric("fieldpass_http_connections").await >= 2.0).then_some(()))
        .await;

    signal(hub.child.as_ref().unwrap(), Signal::TERM);
    eventually("it to say so", async || (get(hub.at("/readyz")).send().await.status == 503).then_some(()))
        .await;
    hub.publish("still", json!({ "body": "served" })).await;
    assert_eq!(waiting.await.unwrap().ok()["items"], json!([]));
    assert!(hub.child.take().unwrap().wait().await.unwrap().success());
    assert!(!hub.data.join("hub.db-wal").exists());
}
