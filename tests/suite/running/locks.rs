//! What waits for what on PostgreSQL, where transactions run side by side.

use fieldpass_tests::database::has_postgres;
use fieldpass_tests::raw_device;

use crate::prelude::*;

/// Stands for a change to access that takes a long time, in the organisation of `member`.
fn org_lock(member: &str) -> String {
    format!(
        "SELECT pg_advisory_xact_lock_shared(7368690), pg_advisory_xact_lock(7368691, hashtext(org_id))
         FROM users WHERE email = '{member}'"
    )
}

#[tokio::test]
async fn on_postgresql_a_change_in_one_organisation_holds_up_no_other() {
    if !has_postgres() {
        return;
    }
    let (hub, phone) = field(Db::postgres().await).await;
    let lost = Phone::ready(&hub).await;
    let _long_change = hub.hold(&org_lock(OTHER_IT)).await;

    let portal = hub.sign_in("portal", OP2, None).await;
    let portal = hub.refresh("portal", None, &portal).await.ok();
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));
    hub.publish("order", json!({ "body": 1 })).await;
    hub.revoke(lost.id()).await;
    hub.disable(OP2).await;
    assert!(!hub.is_live("portal", &portal).await);
}

#[tokio::test]
async fn on_postgresql_whatever_acts_on_access_waits_for_a_change_in_its_organisation() {
    if !has_postgres() {
        return;
    }
    let (hub, phone) = field(Db::postgres().await).await;
    let portal = hub.sign_in("portal", OP2, None).await;
    let code = hub.code("portal", OP1, json!({})).await;
    let link = hub.link().await;
    let key = Key::default();
    phone.take(json!(1));
    let change = hub.hold(&org_lock(IT)).await;

    let end_the_change = async {
        hub.until_locked_out(5).await;
        // Documents depend on nobody's access.
        hub.publish("order", json!({ "body": 1 })).await;
        drop(change);
    };
    let (refreshed, redeemed, _, enrolled, synced, ()) = tokio::join!(
        hub.refresh("portal", None, &portal),
        hub.token("portal", None, Site::code_fields(&code)),
        hub.code("portal", IT, json!({})),
        raw_device::enroll(&hub, &key, &link, json!({})),
        phone.synced(),
        end_the_change
    );
    assert_eq!([refreshed.status, redeemed.status, enrolled.status], [200; 3]);
    assert_eq!(synced, (1, 0));
}

#[tokio::test]
async fn on_postgresql_a_revocation_does_not_wait_for_a_publish() {
    if !has_postgres() {
        return;
    }
    let (hub, lost) = field(Db::postgres().await).await;
    hub.publish("first", json!({ "body": 1 })).await;
    let slow_publish = hub.hold("SELECT 1 FROM counters WHERE name = 'documents field' FOR UPDATE").await;

    let revoke = async {
        hub.until_locked_out(1).await;
        hub.revoke(lost.id()).await;
        // Nor does a change that takes the whole hub's lock.
        hub.post(IT, "/apps/portal/secret", json!({})).await.ok();
        drop(slow_publish);
    };
    tokio::join!(hub.publish("second", json!({ "body": 2 })), revoke);
}

#[tokio::test]
async fn on_postgresql_an_entry_that_commits_late_is_sealed_in_its_place_and_holds_no_writer_up() {
    if !has_postgres() {
        return;
    }
    let (hub, lost) = field(Db::postgres().await).await;
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let late_entry = "SELECT pg_advisory_xact_lock_shared(7368690);
        INSERT INTO audit (at, org_id, event, result, details) SELECT 0, MIN(id), 'late', 'success', '{}' FROM orgs";
    let mut late = hub.hold(late_entry).await;
    hub.revoke(lost.id()).await;

    let commit_late = async {
        let sealer =
            "pg_stat_activity WHERE datname = current_database() AND query LIKE 'SELECT DISTINCT virtual%'";
        eventually("the sealer to wait", async || (hub.count(sealer).await > 0).then_some(())).await;
        hub.disable(OP2).await;
        sqlx::raw_sql("COMMIT").execute(&mut late).await.unwrap();
    };
    let ask = get(hub.at("/api/v1/admin/audit/checkpoint")).bearer(&token).send();
    let (checkpoint, ()) = tokio::join!(ask, commit_late);
    let sealed_to = &checkpoint.ok()["entry"];
    assert_eq!(hub.count(&format!("audit WHERE event = 'late' AND id < {sealed_to}")).await, 1);
    let unsealed = format!("audit WHERE id <= {sealed_to} AND id NOT IN (SELECT id FROM audit_seals)");
    assert_eq!(hub.count(&unsealed).await, 0);
}
