//! A node whose connections to PostgreSQL die, with no word to either end.

use std::sync::atomic::Ordering::SeqCst;

use fieldpass_tests::database::has_postgres;
use fieldpass_tests::database_link::DatabaseLink;
use fieldpass_tests::raw_device::RawDevice;
use futures_util::future::join_all;

use super::until_waiting;
use crate::prelude::*;

/// A hub, and a second node that reaches the database through a link.
async fn two_nodes() -> (TestHub, TestHub, DatabaseLink) {
    let hub = TestHub::start(Db::postgres().await).await;
    let link = DatabaseLink::to(&hub.db.url().unwrap()).await;
    let other = hub.another_node_with(&format!("database_url = '{}'", link.url)).await;
    eventually("the node to listen", async || (link.state.listeners.load(SeqCst) > 0).then_some(())).await;
    (hub, other, link)
}

#[tokio::test]
async fn on_postgresql_a_revocation_ends_the_transactions_that_a_lost_node_left_open() {
    const UPLOADS: usize = 6;
    if !has_postgres() {
        return;
    }
    let (hub, other, link) = two_nodes().await;
    let device = RawDevice::ready(&hub, OP1).await;
    let lost = Phone::ready(&hub).await;
    // The uploads queue for the device's row, each holding its organisation's lock.
    let row = hub.hold("SELECT 1 FROM devices FOR UPDATE").await;
    let mut calls = Vec::new();
    for _ in 0..UPLOADS {
        let body = fieldpass_protocol::envelope::encode(b"{}", &[]);
        calls.push(
            raw_device::signed(&other, &device.key, raw_device::SYNC, body, json!({})).await.try_send(),
        );
    }
    tokio::spawn(join_all(calls));
    hub.until_locked_out(UPLOADS).await;
    link.state.is_dead.store(true, SeqCst);
    drop(row);

    hub.revoke(lost.id()).await;
    // The server's own timeout would have ended them one by one, with another error.
    let were_ended = async || (link.state.terminated.load(SeqCst) >= UPLOADS).then_some(());
    eventually("the healthy node to have ended them", were_ended).await;
    assert!(lost.sync().await.unwrap().wiped);
}

#[tokio::test]
async fn on_postgresql_a_node_whose_listener_has_died_hears_again() {
    if !has_postgres() {
        return;
    }
    let (hub, other, link) = two_nodes().await;
    hub.sign_in("portal", OP2, None).await;
    let revoke = async {
        until_waiting(&other, 1).await;
        link.state.dead_listeners.store(link.state.listeners.load(SeqCst), SeqCst);
        hub.disable(OP2).await;
    };
    // Nothing concerns this reader, so it waits to its deadline. That comes before the other's.
    let quiet = async {
        hub.revocations("field", "wait=20").await;
        panic!("the revocation was not heard until a deadline");
    };
    let heard = async { tokio::join!(other.revocations("portal", "wait=25"), revoke).0 };
    let heard = tokio::select! { heard = heard => heard, () = quiet => unreachable!() };
    assert_eq!(heard.ok()["items"][0]["kind"], "ended");
    assert_eq!(get(other.at("/readyz")).send().await.status, 200);
}

#[tokio::test]
async fn on_postgresql_a_node_that_cannot_listen_is_not_ready() {
    if !has_postgres() {
        return;
    }
    let (_hub, other, link) = two_nodes().await;
    let answers =
        async |status| Some(get(other.at("/readyz")).send().await).filter(|reply| reply.status == status);

    link.state.dead_listeners.store(usize::MAX, SeqCst);
    let detail = eventually("it to notice", async || answers(503).await).await.refused(503, "unavailable");
    assert!(detail.contains("cannot hear"), "{detail}");
    link.state.dead_listeners.store(link.state.listeners.load(SeqCst), SeqCst);
    eventually("it to recover", async || answers(200).await).await;
}

async fn a_waiter_looks_again_at_its_deadline(db: Db) {
    let (hub, phone) = field(db).await;
    let revoke_unannounced = async {
        until_waiting(&hub, 1).await;
        let insert = format!(
            "INSERT INTO revocations (app_id, position, sid, sub, kind, min_ver, at) VALUES ('field', 1, '{}', 'x', 'ended', 2, {})",
            phone.id(),
            hub.world.now().millis()
        );
        hub.sql(&insert).await.unwrap();
    };
    let (heard, ()) = tokio::join!(hub.revocations("field", "wait=4"), revoke_unannounced);
    assert_eq!(heard.ok()["items"][0]["sub"], "x");
}

on_both!(a_waiter_looks_again_at_its_deadline);
