//! A database that cannot keep up.

use fieldpass_tests::database::has_postgres;
use fieldpass_tests::raw_device::RawDevice;
use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::prelude::*;

/// Reads the head of the next response, and returns its status.
async fn next_status(connection: &mut BufReader<TcpStream>) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(connection.read_line(&mut head).await.unwrap() > 0, "the hub hung up: {head}");
    }
    head.split(' ').nth(1).unwrap().into()
}

/// How many changes to an organisation's access wait for their locks. Only PostgreSQL shows it.
async fn exclusive_waiters(hub: &TestHub) -> Option<usize> {
    let waiters = "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'
                   AND query LIKE '%pg_advisory_xact_lock(7368691%'";
    match hub.db {
        Db::Sqlite => None,
        Db::Postgres(_) => Some(hub.count(waiters).await),
    }
}

/// Returns once the revocation has nothing left to wait for but the stalled database.
async fn begin_revocation(hub: &TestHub, token: &str, lost: &Phone) -> BufReader<TcpStream> {
    let body = json!({ "reason": "lost" }).to_string();
    let head = format!(
        "POST /api/v1/admin/devices/{}/revoke HTTP/1.1\r\nhost: {}\r\nauthorization: Bearer {token}\r\n\
         content-type: application/json\r\ncontent-length: {}\r\nexpect: 100-continue\r\n\r\n",
        lost.id(),
        hub.listen,
        body.len()
    );
    let mut connection = BufReader::new(TcpStream::connect(hub.listen).await.unwrap());
    connection.write_all(head.as_bytes()).await.unwrap();
    // The hub asks for the body after it has checked the caller (RFC 9110, section 10.1.1).
    assert_eq!(next_status(&mut connection).await, "100");
    let others = exclusive_waiters(hub).await;
    connection.write_all(body.as_bytes()).await.unwrap();
    match others {
        // On PostgreSQL it may still have to open a connection.
        Some(others) => {
            let has_joined = async || exclusive_waiters(hub).await.filter(|waiters| *waiters > others);
            eventually("the revocation to wait for the lock", has_joined).await;
        }
        // On SQLite it joins the writer's queue as soon as its body is read. The hub runs on this test's one
        // thread, so it has read the body by the time that it answers a later request.
        None => assert_eq!(get(hub.at("/healthz")).send().await.status, 200),
    }
    connection
}

async fn under_overload_new_work_is_shed_and_a_revocation_goes_first(db: Db) {
    let hub = TestHub::start_with(db, "database_connections = 6\nlimits.overload_ms = 20").await;
    let (device, phone) = (RawDevice::ready(&hub, OP1).await, Phone::ready(&hub).await);
    let (lost, portal) = (Phone::ready(&hub).await, hub.sign_in("portal", OP2, None).await);
    hub.get(IT, "/me").await.ok();
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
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

    let mut revocation = begin_revocation(&hub, &token, &lost).await;
    drop(stall);
    assert_eq!(next_status(&mut revocation).await, "200");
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

#[tokio::test]
async fn on_postgresql_only_a_revocation_with_a_real_credential_skips_the_queue() {
    if !has_postgres() {
        return;
    }
    let hub = TestHub::start_with(Db::postgres().await, "database_connections = 6").await;
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let as_it = |path: &str| post(hub.at(&format!("/api/v1/admin{path}"))).bearer(&token);
    let in_queue = async |requests| {
        let are_queued = async || (hub.metric("fieldpass_database_waiting ").await >= requests).then_some(());
        eventually("requests to queue", are_queued).await;
    };
    // These take both of the connections that are not kept for urgent work.
    let plants = hub.hold("LOCK TABLE plants").await;
    let blockers =
        tokio::spawn(join_all([(); 2].map(|()| get(hub.at("/api/v1/admin/plants")).bearer(&token).send())));
    hub.until_locked_out(2).await;

    let others = [
        as_it("/imports/users").body("email\nnew@example.com"),
        as_it("/chart").json(&json!({ "positions": [{ "id": "head" }], "people": [] })),
        post(hub.at("/scim/v2/Users"))
            .bearer(&hub.scim_token())
            .json(&json!({ "userName": "new2@example.com" })),
        post(hub.at("/api/v1/admin/devices/1/revoke")).bearer(&format!("{}x", hub.scim_token())),
    ];
    let others = tokio::spawn(join_all(others.map(http::Call::send)));
    in_queue(4.0).await;
    let nobody = fieldpass_protocol::ids::DeviceId::from_bytes([1; 16]);
    let revocation =
        as_it(&format!("/devices/{nobody}/revoke")).json(&json!({ "reason": "lost" })).send().await;
    revocation.refused(404, "not_found");

    drop(plants);
    assert_eq!(
        others.await.unwrap().iter().map(|reply| reply.status).collect::<Vec<_>>(),
        [200, 200, 201, 401]
    );
    blockers.await.unwrap();
}

on_both!(under_overload_new_work_is_shed_and_a_revocation_goes_first);
