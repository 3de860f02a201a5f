//! A phone with the wrong time, or one that was told the wrong time.

use fieldpass_protocol::time::Timestamp;
use fieldpass_tests::time::World;

use crate::prelude::*;

const YEAR: i64 = 365 * 24 * 3600 * 1000;

fn times(items: &[Value], field: &str) -> Vec<Timestamp> {
    column(items, field).iter().map(|time| time.parse().unwrap()).collect()
}

#[tokio::test]
async fn a_wrong_clock_blocks_nothing_and_reorders_nothing() {
    let hub = TestHub::start(Db::Sqlite).await;
    let phone = Phone::new(&hub.world);
    phone.clock.set_error(-100 * YEAR);
    phone.enroll(&hub.link().await).await.unwrap();
    phone.clock.set_error(20 * YEAR);
    phone.login(OP1).await.unwrap();
    let mut true_times = Vec::new();
    for error in [5 * YEAR, -5 * YEAR, i64::MAX, 0] {
        hub.world.pass(HOUR);
        phone.clock.set_error(error);
        phone.is(State::Active);
        true_times.push(hub.world.now());
        phone.take(json!(error));
    }
    assert_eq!(phone.synced().await, (4, 0));
    let feed = hub.feed().await;
    for (captured, truth) in times(&feed, "/captured_at").into_iter().zip(&true_times) {
        assert!((captured.millis() - truth.millis()).abs() < 1000, "{captured} is not {truth}");
    }
    assert_eq!(
        times(&feed, "/device_time")[0].seconds() / 60,
        true_times[0].shifted(5 * YEAR).seconds() / 60
    );
}

#[tokio::test]
async fn setting_the_clock_back_does_not_stretch_the_lease() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.world.pass(8 * DAY);
    phone.clock.set_error(-8 * DAY.as_millis() as i64);
    phone.restart();
    phone.is(State::Expired);
    phone.reboot();
    phone.is(State::Expired);
}

#[tokio::test]
async fn after_a_reboot_only_forward_movement_counts() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.world.pass(9 * HOUR);
    phone.reboot();
    phone.is(State::Grace);
    phone.take(json!(1));
    phone.clock.set_error(8 * DAY.as_millis() as i64);
    phone.is(State::Expired);
    phone.clock.set_error(0);
    phone.is(State::Expired);

    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::Active);
    phone.take(json!(2));
    phone.synced().await;
    assert_eq!(column(&hub.feed().await, "/time_uncertain"), ["true", "false"]);
}

#[tokio::test]
async fn a_phone_that_wakes_in_1970_and_is_corrected_keeps_working() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.clock.set_error(-100 * YEAR);
    phone.reboot();
    phone.take(json!(1));
    hub.world.pass(HOUR);
    phone.clock.set_error(0);
    phone.reboot();
    phone.is(State::Active);
    phone.take(json!(2));
    assert_eq!(phone.synced().await, (2, 0));
}

#[tokio::test]
async fn tampering_across_reboots_stretches_use_but_not_delivery() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.take(json!("honest"));
    hub.world.pass(10 * DAY);
    phone.clock.set_error(-10 * DAY.as_millis() as i64);
    phone.reboot();
    phone.take(json!("after the lease"));
    assert_eq!(phone.synced().await, (1, 1));
    assert_eq!(column(&hub.quarantine().await, "/reason"), ["time_uncertain"]);
}

#[tokio::test]
async fn a_reply_that_waits_through_a_long_sleep_does_not_turn_time_back() {
    let (hub, phone) = field(Db::Sqlite).await;
    let (held, release) = phone.link.hold_next("sync");
    let sleep = async {
        held.await.unwrap();
        hub.world.pass(8 * DAY);
        phone.link.cut();
        release.send(()).unwrap();
    };
    tokio::join!(phone.sync(), sleep).0.unwrap();
    phone.is(State::Expired);
}

#[tokio::test]
async fn a_boot_id_that_changes_without_a_restart_costs_only_the_time_that_passed() {
    let hub = TestHub::start(Db::Sqlite).await;
    let phone = Phone::new(&hub.world);
    hub.world.pass(10 * DAY);
    phone.enroll(&hub.link().await).await.unwrap();
    phone.login(OP1).await.unwrap();

    phone.clock.set_error(-YEAR);
    for (days, state) in [(0, State::Active), (6, State::Grace), (2, State::Expired)] {
        hub.world.pass(days * DAY);
        phone.clock.change_boot_id();
        phone.is(state);
    }
}

#[tokio::test]
async fn a_phone_that_synced_while_the_hub_was_a_day_ahead_recovers_at_the_next_sync() {
    let hub = TestHub::start(Db::Sqlite).await;
    let mut phone = Phone::new(&World::default());
    phone.enroll(&hub.link().await).await.unwrap();
    phone.login(OP1).await.unwrap();
    hub.world.pass(DAY);
    phone.synced().await;

    hub.world.turn_back(DAY);
    phone.synced().await;
    phone.reboot();
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));

    let is_now = |time: Timestamp| (time.millis() - hub.world.now().millis()).abs() < 60_000;
    assert!(is_now(times(&hub.feed().await, "/captured_at")[0]));
    assert!(is_now(phone.status().unwrap().offline_until.unwrap() - 7 * DAY));
    let token = jwt_part(phone.access_token().await.unwrap().expose(), 1);
    assert!(is_now(Timestamp::from_seconds(token["iat"].as_i64().unwrap())));
}

#[tokio::test]
async fn a_leap_of_the_hubs_clock_does_not_delete_the_phones_copies_of_sent_work() {
    let hub = TestHub::start(Db::Sqlite).await;
    let mut phone = Phone::new(&World::default());
    phone.enroll(&hub.link().await).await.unwrap();
    phone.login(OP1).await.unwrap();
    phone.take(json!(1));
    phone.synced().await;

    hub.world.pass(10 * DAY);
    phone.restart();
    phone.synced().await;
    phone.restart();
    assert_eq!(phone.rows("captures"), 1);
}
