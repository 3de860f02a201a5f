//! The audit log.

use fieldpass_tests::http::USER_AGENT;

use crate::prelude::*;

async fn an_entry_says_who_what_when_and_from_where(db: Db) {
    let hub = TestHub::start(db).await;
    hub.sign_in("portal", OP1, None).await;
    let before = hub.world.now();
    hub.disable(OP1).await;
    hub.world.pass(std::time::Duration::from_secs(1));
    let entries =
        hub.list(IT, &format!("/audit?event=user.disabled&from={before}&to={}", hub.world.now())).await;
    let expected = json!({
        "actor_id": hub.user_id(IT).await, "actor_email": IT, "user_email": OP1, "result": "success", "ip": "127.0.0.1", "user_agent": USER_AGENT,
    });
    assert_eq!(entries.len(), 1);
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(name, value)| assert_eq!(&entries[0][name], value, "{name}"));
    let details = &entries[0]["details"];
    assert_eq!((&details["reason"], &details["sign_ins_ended"]), (&json!("left the company"), &json!(1)));
    assert_eq!(column(details["grants_revoked"].as_array().unwrap(), "/app"), ["field", "portal"]);
    assert!(hub.list(OTHER_IT, "/audit?event=user.disabled").await.is_empty());
}

async fn the_database_refuses_to_change_or_delete_an_entry(db: Db) {
    let hub = TestHub::start(db.clone()).await;
    let count = hub.count("audit").await;
    let wholesale = match db {
        Db::Sqlite => {
            "INSERT OR REPLACE INTO audit (id, at, org_id, event, result, details) VALUES (1, 0, '', '', '', '{}')"
        }
        Db::Postgres(_) => "TRUNCATE audit",
    };
    for statement in ["UPDATE audit SET event = 'x'", "DELETE FROM audit", wholesale] {
        assert!(hub.sql(statement).await.unwrap_err().to_string().contains("append-only"), "{statement}");
    }
    assert_eq!(hub.count("audit").await, count);
}

async fn a_change_whose_entry_cannot_be_written_is_not_made(db: Db) {
    let (hub, phone) = field(db).await;
    hub.device(phone.id()).await;
    hub.sql("ALTER TABLE audit RENAME TO hidden").await.unwrap();
    let failed = hub.post(IT, &format!("/devices/{}/revoke", phone.id()), json!({ "reason": "lost" })).await;
    assert!(
        !failed.refused(503, "unavailable").contains("audit")
            && (2..=10).contains(&failed.header("retry-after").parse().unwrap())
    );
    hub.sql("ALTER TABLE hidden RENAME TO audit").await.unwrap();
    assert_eq!(hub.device(phone.id()).await["status"], "active");
}

async fn a_forwarded_address_counts_only_from_a_trusted_proxy(db: Db) {
    for (db, settings, expected) in [
        (db.clone(), "", "127.0.0.1"),
        (db.fresh().await, "trusted_proxies = ['127.0.0.0/8']", "203.0.113.9"),
    ] {
        let hub = TestHub::start_with(db, settings).await;
        let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
        let add = post(hub.at("/api/v1/admin/plants"))
            .bearer(&token)
            .json(&json!({ "id": "west", "name": "West" }));
        add.header("x-forwarded-for", "198.51.100.1, 203.0.113.9, 127.0.0.2").send().await.ok();
        assert_eq!(hub.audit("plant.created").await.pop().unwrap()["ip"], expected);
    }
}

on_both!(
    an_entry_says_who_what_when_and_from_where,
    the_database_refuses_to_change_or_delete_an_entry,
    a_change_whose_entry_cannot_be_written_is_not_made,
    a_forwarded_address_counts_only_from_a_trusted_proxy,
);
