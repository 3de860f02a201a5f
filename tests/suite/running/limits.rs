//! Rate limits: by caller, over all nodes, and by address only for failures.

use fieldpass_tests::database::has_postgres;
use futures_util::future::join_all;

use crate::prelude::*;

fn next_minute(hub: &TestHub) {
    let now = hub.world.now();
    hub.world.pass((now.rounded_down(MINUTE) + MINUTE).since(now));
}

async fn a_phone_past_its_limit_waits_and_keeps_its_work_and_its_sign_in(db: Db) {
    let hub = TestHub::start_with(db, "limits.device = 3").await;
    let (phone, neighbour) = (Phone::ready(&hub).await, Phone::ready(&hub).await);
    next_minute(&hub);
    for _ in 0..3 {
        phone.synced().await;
    }
    phone.take(json!(1));
    unreachable(phone.sync().await);
    let refusal = phone.link.replies.lock().unwrap().pop().unwrap();
    assert!(
        refusal.status() == 429
            && (50..=60).contains(&refusal.headers()["retry-after"].to_str().unwrap().parse().unwrap())
    );
    phone.is(State::Active);
    neighbour.synced().await;

    next_minute(&hub);
    assert_eq!(phone.synced().await, (1, 0));
}

async fn a_copied_token_cannot_use_up_its_owners_refreshes(db: Db) {
    let (hub, key, thief) =
        (TestHub::start_with(db, "limits.refreshes = 2").await, Key::default(), Key::default());
    let mut tokens = hub.sign_in("console", IT, Some(&key)).await;
    next_minute(&hub);
    for (status, code) in [(400, "wrong_key"), (400, "wrong_key"), (429, "rate_limited")] {
        hub.refresh("console", Some(&thief), &tokens).await.refused(status, code);
    }
    for _ in 0..2 {
        tokens = hub.refresh("console", Some(&key), &tokens).await.ok();
    }
    let limited = hub.refresh("console", Some(&key), &tokens).await;
    assert!(
        limited.refused(429, "rate_limited").contains("2 refreshes")
            && limited.json()["error"] == "temporarily_unavailable"
    );
    next_minute(&hub);
    hub.refresh("console", Some(&key), &tokens).await.ok();
}

async fn failures_count_by_address_and_never_shut_out_a_good_credential(db: Db) {
    let hub = TestHub::start_with(db, "trusted_proxies = ['127.0.0.1']\nlimits.failures = 3").await;
    let feed = async |from: &str, token: &str| {
        get(hub.at("/api/v1/apps/field/captures"))
            .header("x-forwarded-for", from)
            .bearer(token)
            .send()
            .await
            .status
    };
    next_minute(&hub);
    // Only the hop that the proxy added counts, and a subscriber has a whole /64.
    for (from, status) in [
        ("192.0.2.9, 2001:db8::1", 401),
        ("2001:db8::2", 401),
        ("2001:db8::3", 401),
        ("192.0.2.1, 2001:db8::4", 429),
    ] {
        assert_eq!(feed(from, "wrong").await, status, "{from}");
    }
    let guess =
        hub.token_call("portal", json!({ "grant_type": "client_credentials", "client_secret": "wrong" }));
    let limited = guess.header("x-forwarded-for", "2001:db8::1").send().await;
    assert_eq!((limited.status, &limited.json()["error"]), (429, &json!("temporarily_unavailable")));
    assert_eq!(
        [feed("2001:db8::1", &hub.service_token("field")).await, feed("2001:db8:1::1", "wrong").await],
        [200, 401]
    );
}

async fn revoking_and_hearing_of_it_are_never_limited(db: Db) {
    let hub = TestHub::start_with(db, "[limits]\nsign_in = 2\nservice_token = 1").await;
    let phone = Phone::ready(&hub).await;
    next_minute(&hub);
    let list = async || hub.get(IT, "/devices").await.status;
    assert_eq!([list().await, list().await, list().await], [200, 200, 429]);
    let feed = async || hub.backend(Method::GET, "/captures").send().await.status;
    assert_eq!([feed().await, feed().await], [200, 429]);

    hub.revoke(phone.id()).await;
    assert_eq!(hub.revocations("field", "").await.ok()["items"][0]["kind"], "ended");
}

on_both!(
    a_phone_past_its_limit_waits_and_keeps_its_work_and_its_sign_in,
    a_copied_token_cannot_use_up_its_owners_refreshes,
    failures_count_by_address_and_never_shut_out_a_good_credential,
    revoking_and_hearing_of_it_are_never_limited,
);

#[tokio::test]
async fn nodes_on_postgresql_share_one_allowance() {
    if !has_postgres() {
        return;
    }
    let hub = TestHub::start_with(Db::postgres().await, "limits.service_token = 150").await;
    let nodes = [&hub, &hub.another_node().await];
    next_minute(&hub);
    let mut statuses = Vec::new();
    for _ in 0..10 {
        let some = nodes
            .iter()
            .cycle()
            .take(20)
            .map(async |node| node.backend(Method::GET, "/captures").send().await.status);
        statuses.extend(join_all(some).await);
    }
    let count = |status| statuses.iter().filter(|given| **given == status).count();
    assert_eq!((count(200), count(429)), (150, 50));

    hub.world.pass(HOUR);
    hub.sweep().await;
    assert_eq!(hub.count("rate_counts").await, 0);
}
