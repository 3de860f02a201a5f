//! Which organisation may have the hub call a private address. Every address here is a listener of the test's own.

use fieldpass_tests::processes::{HubProcess, free_port};
use fieldpass_tests::receiver::Receiver;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpListener;

use super::shared_apps::{GUEST, share};
use super::*;

const LOOPBACK_ALLOWED: &str = "[outbound]\nallowed_networks = ['127.0.0.0/8', '::1']";

fn by_name(url: &str) -> String {
    url.replace("127.0.0.1", "localhost")
}

/// Saves the app `own`, of the organisation that `owner` runs.
async fn save(hub: &Site, owner: &str, name: &str, address: &str) -> Reply {
    let rules = json!({
        "name": name,
        "roles": { "member": [] },
        "redirects": [REDIRECT],
        "backchannel_logout_uri": address,
    });
    hub.put(owner, "/apps/own", rules).await
}

/// The second organisation's `GUEST` signs in to `own`, and IT signs them out.
async fn cause_a_logout(hub: &Site) {
    hub.post(OTHER_IT, "/grants", json!({ "email": GUEST, "app": "own", "role": "member" })).await;
    hub.sign_in("own", GUEST, None).await;
    sign_out_the_guest(hub).await;
}

async fn sign_out_the_guest(hub: &Site) {
    let id = text(&hub.list(OTHER_IT, &format!("/users?email={GUEST}")).await[0]["id"]);
    hub.post(OTHER_IT, &format!("/users/{id}/sign-out"), json!({ "reason": "test" })).await.ok();
}

/// Moves the clock until the hub gives up on a logout, and expects the guard to be why.
async fn is_refused(hub: &TestHub) {
    eventually("the hub to give up", async || {
        hub.world.pass(DAY);
        (hub.count("notices").await == 0).then_some(())
    })
    .await;
    let failed = hub.list(OTHER_IT, "/audit?event=notice.failed").await.pop().unwrap();
    assert!(text(&failed["details"]["cause"]).contains("a private address"), "{failed}");
}

async fn only_the_first_organisation_may_save_a_private_address(db: Db) {
    let mut hub = TestHub::start(db).await;
    let app = Receiver::start().await;
    for settings in ["", "sign_up = true", "[outbound]\nallowed_networks = ['127.0.0.2']"] {
        hub.restart_with(settings).await;
        for address in [app.url.clone(), by_name(&app.url), by_name(&app.url).replace("http:", "https:")] {
            let refusal = save(&hub, OTHER_IT, "Own", &address).await.refused(400, "invalid_request");
            assert!(
                refusal.starts_with("backchannel_logout_uri: it leads to a private address"),
                "{refusal}"
            );
        }
    }
    save(&hub, IT, "Own", &app.url).await.ok();
    assert!(app.so_far().is_empty());
}

/// Withdrawing the setting stands for a name that was public when it was saved, and is private now.
async fn each_call_is_judged_as_it_connects(db: Db) {
    let mut hub = TestHub::start(db).await;
    let app = Receiver::start().await;
    for (delivered, address) in (1..).zip([app.url.clone(), by_name(&app.url)]) {
        hub.restart_with(LOOPBACK_ALLOWED).await;
        save(&hub, OTHER_IT, "Own", &address).await.ok();
        cause_a_logout(&hub).await;
        eventually("the logout", async || (hub.count("notices").await == 0).then_some(())).await;
        assert_eq!(app.so_far().len(), delivered);

        hub.restart_with("").await;
        save(&hub, OTHER_IT, "Renamed", &address).await.ok();
        cause_a_logout(&hub).await;
        is_refused(&hub).await;
        assert_eq!(app.so_far().len(), delivered);
    }
}

async fn a_shared_app_is_called_as_its_owner_may_be(db: Db) {
    let hub = TestHub::start(db).await;
    let app = Receiver::start().await;
    share(&hub).await;
    hub.set_app("portal", json!({ "backchannel_logout_uri": app.url })).await.ok();
    hub.sign_in("portal", GUEST, None).await;
    sign_out_the_guest(&hub).await;
    app.at_least(1).await;
}

/// Runs the migration again, as if the apps that exist now had been registered under the released schema.
async fn upgrade(hub: &mut TestHub) {
    hub.stop().await;
    let migrations = files_in(concat!(env!("CARGO_MANIFEST_DIR"), "/../migrations/hub").as_ref());
    let file =
        migrations.iter().find(|file| file.to_str().unwrap().ends_with("_unguarded_apps.sql")).unwrap();
    let script = std::fs::read_to_string(file).unwrap();
    hub.sql(&format!("DROP TABLE unguarded_apps; {}", script.trim().trim_end_matches(';'))).await.unwrap();
    hub.restart_with("").await;
}

async fn an_address_from_before_the_guard_works_until_it_is_changed(db: Db) {
    let mut hub = TestHub::start_with(db, LOOPBACK_ALLOWED).await;
    let app = Receiver::start().await;
    let (old, new) = (format!("{}/old", app.url), format!("{}/new", app.url));
    save(&hub, OTHER_IT, "Own", &old).await.ok();
    upgrade(&mut hub).await;
    assert_eq!(hub.sql("SELECT app_id FROM unguarded_apps").await.unwrap(), ["own"]);
    save(&hub, OTHER_IT, "Renamed", &old).await.ok();
    save(&hub, OTHER_IT, "Renamed", &new).await.refused(400, "invalid_request");
    cause_a_logout(&hub).await;
    eventually("the logout", async || (hub.count("notices").await == 0).then_some(())).await;

    hub.restart_with("[outbound]\nguard_existing = true").await;
    cause_a_logout(&hub).await;
    is_refused(&hub).await;

    hub.restart_with(LOOPBACK_ALLOWED).await;
    save(&hub, OTHER_IT, "Renamed", &new).await.ok();
    hub.restart_with("").await;
    cause_a_logout(&hub).await;
    is_refused(&hub).await;
    assert_eq!(app.so_far().len(), 1);
}

on_both!(
    only_the_first_organisation_may_save_a_private_address,
    each_call_is_judged_as_it_connects,
    a_shared_app_is_called_as_its_owner_may_be,
    an_address_from_before_the_guard_works_until_it_is_changed,
);

#[tokio::test]
async fn an_organisation_made_while_the_clock_is_behind_does_not_become_the_first() {
    let hub = TestHub::start_with(Db::Sqlite, "sign_up = true").await;
    // The same as setting the clock back a year.
    hub.sql(&format!("UPDATE orgs SET created_at = created_at + {}", (365 * DAY).as_millis())).await.unwrap();
    let mut browser = Browser::default();
    let picker = browser.open(&hub.at("/sign-up")).await;
    let accounts = browser.press(&picker, "Microsoft").await;
    let naming = browser.fill(&accounts, "login_hint", json!({ "login_hint": OP1 })).await;
    browser.fill(&naming, "Make the", json!({ "organisation": "Own" })).await;
    assert_eq!(hub.count("orgs").await, 3);
    save(&hub, IT, "Own", &Receiver::start().await.url).await.ok();
}

#[tokio::test]
async fn a_guarded_call_uses_only_the_proxy_that_is_said_to_filter() {
    let listen = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
    for has_filtering_proxy in [false, true] {
        let (app, ordinary, filtering) = (listen().await, listen().await, listen().await);
        let url_of = |proxy: &TcpListener| format!("http://{}", proxy.local_addr().unwrap());
        let folder = scratch();
        let mut hub = HubProcess::new(&folder.path().join("hub"), &Db::Sqlite, free_port());
        hub.environment = vec![
            ("FIELDPASS_OUTBOUND__ALLOWED_NETWORKS", "127.0.0.0/8,::1".into()),
            ("HTTPS_PROXY", url_of(&ordinary)),
            ("NO_PROXY", String::new()),
            ("no_proxy", String::new()),
        ];
        hub.environment
            .extend(has_filtering_proxy.then(|| ("FIELDPASS_OUTBOUND__FILTERING_PROXY", url_of(&filtering))));
        hub.resume().await;
        let host = format!("localhost:{}", app.local_addr().unwrap().port());
        save(&hub, OTHER_IT, "Own", &format!("https://{host}/")).await.ok();
        cause_a_logout(&hub).await;
        tokio::select! {
            _ = app.accept() => assert!(!has_filtering_proxy),
            _ = ordinary.accept() => panic!("the proxy would have resolved the name unseen"),
            called = filtering.accept() => {
                let line = BufReader::new(called.unwrap().0).lines().next_line().await.unwrap();
                assert_eq!(line, Some(format!("CONNECT {host} HTTP/1.1")));
            }
            () = tokio::time::sleep(MINUTE) => panic!("waited a minute for the logout"),
        }
    }
}
