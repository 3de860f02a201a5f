//! A database that cannot keep up.

use fieldpass_tests::raw_device::RawDevice;
use futures_util::future::join_all;

use crate::prelude::*;

async fn under_overload_new_work_is_shed_and_a_revocation_goes_first(db: Db) {
    let hub = TestHub::start_with(db, "database_connections = 6\nlimits.overload_ms = 20").await;
    let (device, phone) = (RawDevice::ready(&hub, OP1).await, Phone::ready(&hub).await);
    let (lost, portal) = (Phone::ready(&hub).await, hub.sign_in("portal", OP2, None).await);
    hub.get(IT, "/me").await.ok();
    phone.take(json!(1));
    let mut calls = Vec::new();
    for _ in 0..100 {
        let body = fieldpass_protocol::envelope::encode(b"{}", &[]);
        calls.push(raw_device::signed(&hub, &device.key, raw_device::SYNC, body, json!({})).await);
    }
    // Each contact notes whether the lost phone was still active by its turn.
    let witness = match hub.db {
        Db::Sqlite => "CREATE TRIGGER witness AFTER UPDATE OF last_contact_at ON devices BEGIN INSERT INTO seen SELECT MAX(status) FROM devices; END",
        Db::Postgres(_) => "CREATE FUNCTION witness() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO seen SELECT MAX(status) FROM devices; RETURN NULL; END';
                            CREATE TRIGGER witness AFTER UPDATE OF last_contact_at ON devices EXECUTE FUNCTION witness()",
    };
    hub.sql(&format!("CREATE TABLE seen (status TEXT); {witness}")).await.unwrap();

    let stall = hub.db.stall(&hub.data).await;
    let crowd = tokio::spawn(join_all(calls.into_iter().map(http::Call::send)));
    let nonce =
        async || Some(post(hub.at("/api/v1/device/nonce")).send().await).filter(|reply| reply.status == 503);
    let shed = eventually("the hub to shed", nonce).await;
    shed.refused(503, "overloaded");
    assert!((2..=10).contains(&shed.header("retry-after").parse().unwrap()));
    assert_eq!(shed.header("access-control-allow-origin"), "*");
    assert_eq!(hub.refresh("portal", None, &portal).await.json()["error"], "temporarily_unavailable");
    unreachable(phone.sync().await);
    phone.is(State::Active);
    assert_eq!(get(hub.at("/readyz")).send().await.status, 200);
    hub.revocations("field", "").await.ok();

    let free = async {
        // Long enough for the revocation to arrive, which nothing outside shows.
        tokio::time::sleep(Duration::from_secs(2)).await;
        drop(stall);
    };
    tokio::join!(hub.revoke(lost.id()), free);
    let statuses: Vec<u16> = crowd.await.unwrap().iter().map(|reply| reply.status).collect();
    assert!(statuses.iter().all(|status| [200, 503].contains(status)), "{statuses:?}");
    assert!(
        hub.count("seen WHERE status = 'revoked'").await > 0,
        "the revocation waited for the whole crowd"
    );

    assert_eq!(phone.synced().await, (1, 0));
    hub.refresh("portal", None, &portal).await.ok();
    assert!(hub.metric("fieldpass_http_refusals_total{code=\"overloaded\"}").await >= 3.0);
}

on_both!(under_overload_new_work_is_shed_and_a_revocation_goes_first);
