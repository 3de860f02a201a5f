//! What earlier versions stored still opens, whole. See `tests/fixtures`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fieldpass_agent_core::{Agent, Host, KeyFile, NewAttachment, Sending, SoftwareKeys, Transport};
use fieldpass_tests::database::has_postgres;
use fieldpass_tests::http::agent_transport;
use fieldpass_tests::phone::PhoneClock;
use fieldpass_tests::processes::fieldpass;

use super::{on, path};
use crate::prelude::*;

const PIN: &str = "481516";

fn kept() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

/// The phone remembers the address that the hub had then.
struct Redirected<T>(String, T);

impl<T: Transport> Transport for Redirected<T> {
    fn send(&self, mut request: ::http::Request<Vec<u8>>, patience: Duration) -> Sending<'_> {
        *request.uri_mut() =
            format!("{}{}", self.0, request.uri().path_and_query().unwrap()).parse().unwrap();
        self.1.send(request, patience)
    }
}

fn agent_in(folder: &Path, hub: &TestHub) -> Agent {
    let host = Host {
        keys: Arc::new(SoftwareKeys(KeyFile(folder.join("agent.key")))),
        clock: Arc::new(PhoneClock::new(&hub.world)),
        transport: Arc::new(Redirected(hub.url.clone(), agent_transport())),
    };
    Agent::open(folder.join("agent"), host).unwrap()
}

/// One of each thing that access comes from or waits on. Returns an API token.
async fn arrange_access(hub: &TestHub) -> Value {
    let chart = json!({ "positions": [{ "id": "head" }, { "id": "crew", "parent": "head", "plant": "north" }], "people": [{ "email": OP1, "position": "crew" }] });
    hub.post(IT, "/chart", chart).await.ok();
    hub.put(IT, "/templates", json!({ "holder": "position", "holder_id": "head", "app": "field", "roles": [{ "role": "supervisor" }] })).await.ok();
    let (person, end) = (hub.user_id(OP1).await, hub.world.after(30 * DAY));
    let replacement = json!({ "operation": "replace", "app": "portal", "role": "admin", "reason": "cover", "expires_at": end });
    hub.post(IT, &format!("/users/{person}/overrides"), replacement).await.ok();
    let group = json!({ "displayName": "Crew", "members": [{ "value": person }] });
    post(hub.at("/scim/v2/Groups")).bearer(&hub.scim_token()).json(&group).send().await.ok();
    hub.put(IT, "/governance", json!({ "attributes": { "skills": "set" } })).await.ok();
    hub.post(IT, &format!("/users/{person}/attributes"), json!({ "skills": ["hv"] })).await.ok();
    let policy =
        r#"@id("skilled") permit (principal, action, resource) when { principal.skills.contains("hv") };"#;
    hub.put(IT, "/apps/field/policies", json!({ "text": policy })).await.ok();
    hub.grants(OP2, json!({ "app": "vault", "role": "member" })).await.ok();
    hub.post(IT, "/reviews", json!({ "app": "portal" })).await.ok();
    let token =
        json!({ "name": "Reports", "app": "portal", "abilities": ["reports:read"], "expires_at": end });
    hub.post(IT, "/api-tokens", token).await.ok()["token"].clone()
}

/// A form, a review of the capture, and a webhook that nothing here calls.
async fn arrange_records(hub: &TestHub, capture: &Value) {
    let form = json!({ "title": "Reading", "kind": "reading", "fields": [{ "name": "kpa", "type": "number", "label": "Pressure" }] });
    hub.backend(Method::PUT, "/collections/forms/reading").json(&json!({ "body": form })).send().await.ok();
    let review = json!({ "state": "returned", "comment": "Read it again" });
    hub.post(IT, &format!("/captures/{}/review", text(&capture["id"])), review).await.ok();
    hub.post(IT, "/apps/field/webhooks", json!({ "url": hub.at("/unused"), "types": ["device.enrolled"] }))
        .await
        .ok();
}

async fn make(to: &Path) {
    let (mut hub, lost) = field(Db::Sqlite).await;
    let api_token = arrange_access(&hub).await;
    let agent = agent_in(to, &hub);
    agent.enroll(&hub.link().await).await.unwrap();
    for operator in [OP2, OP1] {
        let back =
            Browser::default().walk(agent.begin_login(REDIRECT, Some(operator)).unwrap().as_str()).await;
        agent.finish_login(back.back_at_app().as_str()).await.unwrap();
    }
    agent.set_pin(PIN).unwrap();
    let capture_both = |photo: &str| {
        let file = NewAttachment {
            path: hub.folder().join("photo"),
            name: "valve.jpg".into(),
            media_type: "image/jpeg".into(),
        };
        std::fs::write(&file.path, photo).unwrap();
        [agent.capture("reading", br#"{"kpa": 101.30}"#, &[]), agent.capture("hazard", b"{}", &[file])]
            .map(|taken| taken.unwrap().id)
    };
    hub.publish("pump-7", json!({ "body": { "task": "Grease the bearing" } })).await;
    capture_both("a delivered photo");
    agent.sync().await.unwrap();
    arrange_records(&hub, &hub.feed().await[0]).await;
    agent.sync().await.unwrap();
    let queued = capture_both("a queued photo");
    drop(agent);

    lost.take(json!("held"));
    hub.revoke(lost.id()).await;
    lost.synced().await;
    let leaver = hub.sign_in("portal", STAFF, None).await;
    hub.disable(STAFF).await;
    let mut expected = json!({
        "issuer": hub.url, "queued": queued, "feed": hub.feed().await, "leaver": leaver["refresh_token"], "api_token": api_token,
        "console": hub.sign_in("console", IT, None).await["refresh_token"],
    });
    for list in [
        "users",
        "devices",
        "quarantine",
        "apps",
        "grants",
        "matrix",
        "positions",
        "groups",
        "requests",
        "reviews",
        "captures",
        "apps/field/webhooks",
    ] {
        expected["lists"][list] = hub.list(IT, &format!("/{list}")).await.into();
    }
    hub.stop().await;
    std::fs::write(to.join("expected.json"), format!("{expected:#}\n")).unwrap();
    // It is megabytes of nothing, and the hub makes it again.
    std::fs::remove_file(hub.data.join("disk-reserve")).unwrap();
    copy_folder(&hub.data, &to.join("hub"));

    let postgres = Db::postgres().await;
    on(&hub, &["move-database", &postgres.url().unwrap()]).await.says("Moved");
    let dump = postgres.dump(&hub.data).await;
    // The rest is for psql.
    let statements: String = dump
        .split_inclusive('\n')
        .filter(|line| !line.starts_with(['\\', '\n']) && !line.starts_with("-- ") && *line != "--\n")
        .collect();
    std::fs::write(to.join("hub.sql"), statements).unwrap();
    // Last, since its audit entry names a path on this machine.
    fieldpass(&["backup", path(&to.join("hub.backup"))], &hub.data, &postgres).await.says("Backed up");
}

/// Later versions may add fields.
fn includes(found: &Value, expected: &Value) -> bool {
    match (found, expected) {
        (Value::Object(found), Value::Object(expected)) => {
            expected.iter().all(|(name, value)| found.get(name).is_some_and(|own| includes(own, value)))
        }
        (Value::Array(found), Value::Array(expected)) => {
            found.len() == expected.len()
                && found.iter().zip(expected).all(|(own, value)| includes(own, value))
        }
        _ => found == expected,
    }
}

async fn opens(fixture: &Path, db: Db, from_its_backup: bool) {
    let folder = scratch();
    let copy = folder.path().join("copy");
    copy_folder(fixture, &copy);
    let (data, read) = (copy.join("hub"), |name| std::fs::read_to_string(copy.join(name)).unwrap());
    let expected: Value = serde_json::from_str(&read("expected.json")).unwrap();
    if from_its_backup {
        std::fs::remove_dir_all(data.join("attachments")).unwrap();
        fieldpass(&["restore", path(&copy.join("hub.backup"))], &data, &db).await.says("Restored");
    } else if db.url().is_some() {
        db.sql(&data, &read("hub.sql")).await.unwrap();
    }
    let mut hub = TestHub::start_on(&data, db, &format!("public_url = {}", expected["issuer"])).await;
    hub.world.pass(5 * MINUTE);

    let admin = text(
        &hub.refresh("console", None, &json!({ "refresh_token": expected["console"] })).await.ok()["access_token"],
    );
    hub.refresh("portal", None, &json!({ "refresh_token": expected["leaver"] }))
        .await
        .refused(400, "account_disabled");
    for (list, items) in expected["lists"].as_object().unwrap() {
        let found = get(hub.at(&format!("/api/v1/admin/{list}"))).bearer(&admin).send().await.ok();
        assert!(includes(&found["items"], items), "{list}: {found:#}");
    }
    assert!(includes(&hub.feed().await.into(), &expected["feed"]));
    assert_eq!(hub.validate("portal", &expected["api_token"]).await["permissions"], json!(["reports:read"]));
    // What was delivered before there was Records is in it too.
    let app = hub.at("/api/v1/admin/apps/field");
    let rules = get(&app).bearer(&admin).send().await.ok()["rules"].clone();
    fieldpass_tests::http::call(Method::PUT, &app)
        .bearer(&admin)
        .json(&with(rules, json!({ "records": {} })))
        .send()
        .await
        .ok();
    let records = get(hub.at("/api/v1/admin/captures")).bearer(&admin).send().await.ok();
    assert_eq!(records["items"].as_array().unwrap().len(), 2);

    let agent = agent_in(&copy, &hub);
    agent.lock().unwrap();
    agent.unlock(PIN).unwrap();
    assert_eq!(
        (agent.status().unwrap().pending, agent.read("orders").unwrap()[0].key.as_str()),
        (2, "pump-7")
    );
    let policies = || agent.may("work:assign", b"{}", b"{}").unwrap().policies;
    assert_eq!(policies(), ["skilled"]);
    hub.world.pass(9 * HOUR);
    assert_eq!(agent.sync().await.unwrap().delivered, 2);
    agent.unlock(PIN).unwrap();
    assert_eq!(policies(), ["skilled"]);
    assert_eq!(agent.as_operator(OP2).state().unwrap(), State::Active);
    let feed = hub.feed().await;
    assert_eq!(json!(column(&feed[2..], "/id")), expected["queued"]);
    for (capture, photo) in [(1, "a delivered photo"), (3, "a queued photo")] {
        let url = text(&feed[capture]["attachments"][0]["url"]).replace(&text(&expected["issuer"]), &hub.url);
        assert_eq!(hub.download(&json!({ "url": url })).await.text(), photo);
    }
    hub.stop().await;
    on(&hub, &["audit", "verify"]).await.says("is whole");
}

async fn every_kept_format_opens(db: Db) {
    let fixtures: Vec<_> =
        kept().read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!fixtures.is_empty());
    for fixture in fixtures {
        opens(&fixture, db.fresh().await, false).await;
        opens(&fixture, db.fresh().await, true).await;
    }
}

on_both!(every_kept_format_opens);

#[tokio::test]
async fn a_hub_that_is_upgraded_and_moved_in_one_step_still_serves_its_phones() {
    let folder = scratch();
    let copy = folder.path().join("copy");
    copy_folder(&kept().join("1"), &copy);
    let hub = TestHub::start_on(&copy.join("hub"), Db::Sqlite, "").await;
    hub.world.pass(9 * HOUR);
    let agent = agent_in(&copy, &hub);
    assert_ne!(agent.status().unwrap().hub.unwrap().as_str(), hub.url);
    assert_eq!(agent.sync().await.unwrap().delivered, 2);
    assert_eq!(agent.status().unwrap().hub.unwrap().as_str(), hub.url);
    assert_eq!(agent.as_operator(OP2).state().unwrap(), State::Active);
}

#[tokio::test]
async fn what_is_stored_today_on_sqlite_and_postgresql_opens_in_the_same_way() {
    if !has_postgres() {
        return;
    }
    let folder = scratch();
    make(folder.path()).await;
    opens(folder.path(), Db::Sqlite, false).await;
    if let Some(name) = std::env::var_os("KEEP_FIXTURE") {
        assert!(!kept().join(&name).exists(), "a fixture is never replaced");
        copy_folder(folder.path(), &kept().join(name));
    }
}
