//! The hub behind a CDN such as Cloudflare.

use crate::prelude::*;

#[tokio::test]
async fn pages_and_their_files_forbid_rewriting_and_json_may_be_compressed() {
    let hub = TestHub::start(Db::Sqlite).await;
    let mut browser = Browser::default();
    for path in ["/", "/enroll", "/me", "/oauth/authorize", "/assets/hub.css", "/assets/console.js"] {
        let stop = browser.open(&hub.at(path)).await;
        assert!(stop.page().header("cache-control").ends_with(", no-transform"), "{path}");
    }
    for path in ["/api/v1/admin/users", "/scim/v2/Users"] {
        assert_eq!(get(hub.at(path)).send().await.header("cache-control"), "no-store", "{path}");
    }
}

#[tokio::test]
async fn the_audit_log_has_the_address_that_called_cloudflare() {
    let hub = TestHub::start_with(Db::Sqlite, "trusted_proxies = ['127.0.0.1', 'cloudflare']").await;
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let plant = json!({ "id": "west", "name": "West" });
    let add = post(hub.at("/api/v1/admin/plants")).bearer(&token).json(&plant);
    add.header("x-forwarded-for", "198.51.100.1,203.0.113.9, 172.70.0.1").send().await.ok();
    assert_eq!(hub.audit("plant.created").await.pop().unwrap()["ip"], "203.0.113.9");
}
