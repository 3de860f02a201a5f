//! Several operators on one phone: authorship, PINs, the idle lock and shift change.

use crate::prelude::*;

/// Both operators have PINs, and the second has the phone.
async fn two_with_pins() -> (TestHub, Phone) {
    let (hub, phone) = field(Db::Sqlite).await;
    phone.set_pin("1111").unwrap();
    phone.login(OP2).await.unwrap();
    phone.set_pin("2222").unwrap();
    (hub, phone)
}

fn tries_left(result: Result<(), Error>) -> u8 {
    match result {
        Err(Error::WrongPin { tries_left }) => tries_left,
        other => panic!("expected a wrong PIN, got {other:?}"),
    }
}

#[tokio::test]
async fn captures_arrive_as_their_authors_whoever_syncs() {
    let (hub, phone) = field(Db::Sqlite).await;
    phone.take(json!(1));
    phone.login(OP2).await.unwrap();
    phone.take(json!(2));
    phone.as_operator(&OP1.to_uppercase()).capture("reading", b"3", &[]).unwrap();
    phone.take(json!(4));
    phone.as_operator(OP1).logout().unwrap();
    not_allowed(phone.as_operator(OP1).capture("reading", b"5", &[]), State::SignedOut);
    assert_eq!(phone.synced().await, (4, 0));
    assert_eq!(column(&hub.feed().await, "/operator/email"), [OP1, OP2, OP1, OP2]);
}

#[tokio::test]
async fn nobody_takes_the_place_of_an_operator_who_signs_out() {
    let (_hub, phone) = field(Db::Sqlite).await;
    phone.login(OP2).await.unwrap();
    phone.logout().unwrap();
    not_allowed(phone.capture("reading", b"1", &[]), State::SignedOut);
    phone.switch_operator(OP1, None).unwrap();
    phone.is(State::Active);
}

#[tokio::test]
async fn disabling_one_operator_holds_their_work_and_erases_only_theirs() {
    let (hub, phone) = field(Db::Sqlite).await;
    hub.publish("a", json!({ "body": 1 })).await;
    phone.login(OP2).await.unwrap();
    phone.synced().await;
    let first = phone.as_operator(OP1);
    phone.take(json!("the leaver's"));
    first.capture("reading", b"1", &[]).unwrap();
    hub.disable(OP2).await;
    hub.publish("b", json!({ "body": 2 })).await;

    assert_eq!(phone.synced().await, (1, 1));
    assert!(not_allowed(phone.read("orders"), State::SignedOut).contains("disabled"));
    assert_eq!(
        (first.read("orders").unwrap().len(), phone.rows("documents"), phone.rows("operators")),
        (2, 2, 1)
    );
    let held = hub.quarantine().await;
    assert_eq!([&held[0]["reason"], &held[0]["operator"]["email"]], ["author_disabled", OP2]);
}

#[tokio::test]
async fn a_shift_changes_offline_with_a_pin() {
    let (hub, phone) = two_with_pins().await;
    phone.link.cut();
    not_allowed(phone.as_operator(OP1).capture("reading", b"1", &[]), State::Locked);
    not_allowed(phone.switch_operator(OP1, None), State::Locked);
    not_allowed(phone.as_operator(OP1).set_pin("9999"), State::Locked);
    assert_eq!(tries_left(phone.switch_operator(OP1, Some("2222"))), 4);
    phone.switch_operator(OP1, Some("1111")).unwrap();
    phone.take(json!(1));
    not_allowed(phone.as_operator(OP2).read("orders"), State::Locked);
    phone.link.heal();
    phone.synced().await;
    assert_eq!(column(&hub.feed().await, "/operator/email"), [OP1]);
}

#[tokio::test]
async fn five_wrong_pins_remove_that_sign_in_and_keep_its_work() {
    let (hub, mut phone) = two_with_pins().await;
    phone.take(json!(1));
    let token = json!(phone.access_token().await.unwrap());
    assert_eq!(tries_left(phone.unlock("0000")), 4);
    phone.is(State::Locked);
    phone.unlock("2222").unwrap();
    for left in (0..5).rev() {
        phone.reboot();
        assert_eq!(tries_left(phone.unlock("0000")), left);
    }
    assert!(not_allowed(phone.unlock("2222"), State::SignedOut).contains("wrong PINs"));
    phone.switch_operator(OP1, Some("1111")).unwrap();

    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(column(&hub.feed().await, "/operator/email"), [OP2]);
    assert_eq!(hub.validate("field", &token).await["active"], false);
}

#[tokio::test]
async fn parallel_guesses_are_all_counted_and_parallel_right_pins_are_not() {
    let (_hub, phone) = two_with_pins().await;
    let together = |pin: &'static str| {
        let tries: Vec<_> = (0..8)
            .map(|_| phone.process())
            .map(|agent| std::thread::spawn(move || agent.unlock(pin)))
            .collect();
        tries.into_iter().map(|one| one.join().unwrap()).collect::<Vec<_>>()
    };
    assert!(together("2222").iter().all(Result::is_ok));
    assert_eq!(
        together("0000").iter().filter(|result| matches!(result, Err(Error::WrongPin { .. }))).count(),
        5
    );
    phone.is(State::SignedOut);
}

#[tokio::test]
async fn an_idle_phone_locks_and_still_syncs() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    hub.world.pass(HOUR);
    phone.reboot();
    phone.is(State::Active);
    phone.set_pin("1111").unwrap();
    for use_it in [|phone: &Phone| _ = phone.take(json!(1)), |phone: &Phone| _ = phone.order_keys()] {
        hub.world.pass(4 * MINUTE);
        use_it(&phone);
    }
    hub.world.pass(4 * MINUTE);
    phone.is(State::Active);
    hub.world.pass(9 * HOUR);
    not_allowed(phone.capture("reading", b"1", &[]), State::Locked);
    not_allowed(phone.access_token().await, State::Locked);
    assert_eq!(phone.synced().await, (1, 0));
    phone.unlock("1111").unwrap();
    phone.is(State::Active);
    phone.lock().unwrap();
    phone.is(State::Locked);
    phone.unlock("1111").unwrap();
    phone.reboot();
    phone.is(State::Locked);
}

#[tokio::test]
async fn an_operator_with_no_pin_locks_the_one_before() {
    let (_hub, phone) = field(Db::Sqlite).await;
    phone.login(OP2).await.unwrap();
    phone.set_pin("2222").unwrap();
    phone.as_operator(OP1).read("orders").unwrap();
    phone.is(State::Locked);
}

#[tokio::test]
async fn signing_in_again_is_the_way_back_from_a_forgotten_pin() {
    let (_hub, phone) = two_with_pins().await;
    phone.login(OP1).await.unwrap();
    phone.set_pin("3333").unwrap();
    assert_eq!(tries_left(phone.unlock("1111")), 4);
    phone.unlock("3333").unwrap();
}

#[tokio::test]
async fn each_app_sets_its_own_pin_rules() {
    let hub = TestHub::start(Db::Sqlite).await;
    hub.set_app("field", json!({ "device": { "pin": "required", "pin_min_length": 6, "pin_tries": 2, "idle_lock_seconds": 30 } })).await.ok();
    let phone = Phone::ready(&hub).await;
    assert!(not_allowed(phone.capture("reading", b"1", &[]), State::Locked).contains("Choose a PIN"));
    assert!(matches!(phone.set_pin("12345"), Err(Error::Input(message)) if message.contains("6 to 64")));
    hub.world.pass(MINUTE);
    assert!(not_allowed(phone.set_pin("123456"), State::Locked).contains("Sign in again"));
    phone.login(OP1).await.unwrap();
    phone.set_pin("123456").unwrap();
    hub.world.pass(Duration::from_secs(30));
    assert_eq!(tries_left(phone.unlock("654321")), 1);

    hub.set_app("field", json!({ "device": { "pin": "off" } })).await.ok();
    phone.synced().await;
    assert!(not_allowed(phone.set_pin("123456"), State::Active).contains("does not use PINs"));
}
