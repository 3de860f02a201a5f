//! How the hub serves the operator app. `web/` tests the app itself.

use std::path::Path;

use fieldpass::{Hub, Mode, Settings, SystemClock};
use fieldpass_tests::http::Reply;
use fieldpass_tests::hub::scratch;

use crate::prelude::*;

const OWN_NAME: &str = "http://localhost:9";

fn build_in(folder: &Path) {
    std::fs::create_dir_all(folder.join("assets")).unwrap();
    for (name, content) in [
        ("index.html", "<p>app"),
        ("assets/a1.js", "plain"),
        ("assets/a1.js.gz", "packed"),
        (".hidden.js", ""),
        ("notes.md", ""),
        ("../outside.js", ""),
    ] {
        std::fs::write(folder.join(name), content).unwrap();
    }
}

async fn serving(db: Db, public_url: Option<&str>) -> (TestHub, tempfile::TempDir) {
    let folder = scratch();
    build_in(&folder.path().join("app"));
    let url = public_url.map(|url| format!("public_url = '{url}'")).unwrap_or_default();
    (
        TestHub::start_with(
            db,
            &format!("[operator_app]\nfolder = '{}/app'\n{url}", folder.path().display()),
        )
        .await,
        folder,
    )
}

async fn at_own_name(hub: &Site, path: &str) -> Reply {
    get(hub.at(path)).header("host", "localhost:9").send().await
}

async fn files_are_sent_with_their_caching_and_nothing_else_is(db: Db) {
    let (hub, _folder) = serving(db, None).await;
    let page = get(hub.at("/app/")).send().await;
    assert_eq!((page.text().as_str(), page.header("cache-control")), ("<p>app", "no-cache, no-transform"));
    assert!(page.header("content-security-policy").contains(&format!("connect-src 'self' {};", hub.url)));
    assert_eq!(get(hub.at("/app/")).header("if-none-match", page.header("etag")).send().await.status, 304);
    for (accepted, sent) in [("br, GZIP;q=0.5", "packed"), ("gzip;q=0", "plain"), ("identity", "plain")] {
        let script = get(hub.at("/app/assets/a1.js")).header("accept-encoding", accepted).send().await;
        assert_eq!(
            (script.text().as_str(), script.header("content-encoding") == "gzip"),
            (sent, sent == "packed")
        );
        assert_eq!(script.header("cache-control"), "max-age=31536000, immutable, no-transform");
    }
    assert_eq!(get(hub.at("/app/hub.json")).send().await.ok()["hub"], hub.url);
    for name in [".hidden.js", "notes.md", "..%2Foutside.js", "/outside.js", "assets", "gone.js"] {
        get(hub.at(&format!("/app/{name}"))).send().await.refused(404, "not_found");
    }
    post(hub.at("/app/")).send().await.refused(405, "method_not_allowed");
}

async fn its_own_name_serves_the_app_and_none_of_the_hub(db: Db) {
    let (hub, _folder) = serving(db, Some(OWN_NAME)).await;
    let page = format!("{OWN_NAME}/app/");
    assert_eq!(at_own_name(&hub, "/app/").await.text(), "<p>app");
    assert_eq!(at_own_name(&hub, "/").await.header("location"), page);
    for path in ["/console", "/me", "/oauth/authorize", "/.well-known/jwks.json"] {
        at_own_name(&hub, path).await.refused(404, "not_found");
    }
    for path in ["/enroll", "/app/"] {
        assert_eq!(get(hub.at(path)).send().await.header("location"), page);
    }
    get(hub.at("/app/assets/a1.js")).send().await.refused(404, "not_found");
    for (origin, allowed) in [(OWN_NAME, OWN_NAME), ("https://elsewhere.example", "")] {
        for path in ["enroll", "sync", "attachments/a/b"] {
            let asked = call(Method::OPTIONS, hub.at(&format!("/api/v1/device/{path}")))
                .header("access-control-request-method", "POST");
            assert_eq!(
                asked.header("origin", origin).send().await.header("access-control-allow-origin"),
                allowed
            );
        }
    }
}

async fn only_a_device_app_may_return_to_it(db: Db) {
    let (hub, _folder) = serving(db, Some(OWN_NAME)).await;
    for (app, is_known) in [("field", true), ("portal", false), ("console", false)] {
        let reply = get(hub.at(&format!("/oauth/authorize?client_id={app}&redirect_uri={OWN_NAME}/app/")))
            .send()
            .await;
        assert_eq!(!reply.text().contains("invalid_redirect_uri"), is_known, "{app}");
    }
}

async fn the_demo_publishes_its_forms_once(db: Db) {
    let (mut hub, _folder) = serving(db, None).await;
    let phone = Phone::ready(&hub).await;
    phone.sync().await.unwrap();
    let forms = phone.read("forms").unwrap();
    assert_eq!(forms.len(), 2);
    hub.backend(Method::DELETE, &format!("/collections/forms/{}", forms[0].key)).send().await.ok();
    hub.restart().await;
    phone.sync().await.unwrap();
    assert_eq!(phone.read("forms").unwrap().len(), 1);
}

#[tokio::test]
async fn settings_that_cannot_work_stop_the_start() {
    let data = scratch();
    build_in(&data.path().join("app"));
    for (lines, saying) in [
        ("folder = 'app'\npublic_url = 'http://127.0.0.1:9'", "not the hub's"),
        ("folder = 'empty'", "holds no operator app"),
    ] {
        let settings = Settings::parse(&format!("[operator_app]\n{lines}"), std::iter::empty()).unwrap();
        let refusal = Hub::open(data.path(), settings, Mode::Demo, std::sync::Arc::new(SystemClock))
            .await
            .err()
            .unwrap();
        assert!(refusal.to_string().contains(saying), "{refusal}");
    }
}

on_both!(
    files_are_sent_with_their_caching_and_nothing_else_is,
    its_own_name_serves_the_app_and_none_of_the_hub,
    only_a_device_app_may_return_to_it,
    the_demo_publishes_its_forms_once
);
