//! A backlog, whose next batch is made before the last one's receipt is stored.

use crate::prelude::*;

const READINGS: usize = 4000;

/// Lets the next `count` replies through, and runs `then` while the last of them is on its way.
async fn during_reply(phone: &Phone, count: usize, then: impl Future<Output = ()>) {
    for _ in 1..count {
        let (held, release) = phone.link.hold_next("sync");
        held.await.unwrap();
        release.send(()).unwrap();
    }
    let (held, release) = phone.link.hold_next("sync");
    held.await.unwrap();
    then.await;
    release.send(()).unwrap();
}

async fn a_hub_that_loses_only_the_batch_before_gets_it_again(db: Db) {
    let (mut hub, phone) = field(db).await;
    let ids = phone.take_readings(READINGS);
    let meanwhile = async {
        during_reply(&phone, 2, hub.back_up()).await;
        during_reply(&phone, 1, hub.restore()).await;
    };
    assert_eq!(tokio::join!(biased; meanwhile, phone.synced()).1.1, 0);
    assert_eq!(column(&hub.feed().await, "/id"), ids);
}

on_both!(a_hub_that_loses_only_the_batch_before_gets_it_again);

#[tokio::test]
async fn the_receipt_before_is_stored_while_a_request_is_out() {
    let (hub, phone) = field(Db::Sqlite).await;
    let ids = phone.take_readings(READINGS);
    let mut stored = 0;
    let meanwhile = async {
        during_reply(&phone, 2, async { stored = hub.count("captures").await }).await;
        during_reply(&phone, 1, async { phone.cancel_sync() }).await;
    };
    assert!(matches!(tokio::join!(biased; meanwhile, phone.sync()).1, Err(Error::Cancelled)));
    let left = (READINGS - stored) as u64;
    assert_eq!((phone.pending(), phone.synced().await), (left, (left, 0)));
    assert_eq!(column(&hub.feed().await, "/id"), ids);
}

#[tokio::test]
async fn an_order_is_carried_out_before_the_next_batch_leaves() {
    let (hub, phone) = field(Db::Sqlite).await;
    let (id, _) = (phone.id(), phone.take_readings(READINGS));
    let mut delivered = 0;
    let meanwhile = async {
        during_reply(&phone, 2, async {
            hub.revoke(id).await;
            delivered = hub.count("captures").await;
        })
        .await;
        during_reply(&phone, 2, async { phone.is(State::Revoked) }).await;
    };
    let report = tokio::join!(biased; meanwhile, phone.sync()).1.unwrap();
    assert!(report.wiped);
    assert_eq!((report.delivered as usize, report.held as usize), (delivered, READINGS - delivered));
    assert_eq!(hub.feed().await.len(), delivered);
}
