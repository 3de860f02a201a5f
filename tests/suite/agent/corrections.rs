//! An operator sees, amends and withdraws their own captures, and hears from reviewers.

use fieldpass_agent_core::{CaptureDetail, CaptureState, Captured, Event};
use fieldpass_protocol::limits::{AMENDMENT_REASON_CHARS, ATTACHMENT_NAME_BYTES, ATTACHMENTS_PER_CAPTURE};
use fieldpass_protocol::review::{COLLECTION, ReviewState};

use crate::prelude::*;

fn take(phone: &Phone, payload: Value) -> String {
    phone.take(payload).id.to_string()
}

async fn delivered(phone: &Phone, payload: Value) -> String {
    let id = take(phone, payload);
    assert_eq!(phone.synced().await, (1, 0));
    id
}

fn try_amend(phone: &Phone, id: &str, payload: Value) -> Result<Captured, Error> {
    phone.amend(id, payload.to_string().as_bytes(), &[], Some("Mistyped"))
}

#[track_caller]
fn amend(phone: &Phone, id: &str, payload: Value) -> String {
    try_amend(phone, id, payload).unwrap().id.to_string()
}

#[track_caller]
fn bad_input<T: std::fmt::Debug>(result: Result<T, Error>, saying: &str) {
    assert!(
        matches!(&result, Err(Error::Input(message)) if message.contains(saying)),
        "{saying}: {result:?}"
    );
}

/// Checks that `show` and both corrections agree that the capture is closed.
#[track_caller]
fn is_closed(phone: &Phone, id: &str, saying: &str) {
    assert!(!phone.show(id).unwrap().can_amend);
    bad_input(try_amend(phone, id, json!(0)), saying);
    bad_input(phone.withdraw(id, None), saying);
}

fn ids(captures: Vec<CaptureDetail>) -> Vec<String> {
    captures.iter().map(|capture| capture.id.to_string()).collect()
}

fn notes(phone: &Phone) -> Vec<(String, ReviewState, bool)> {
    let notes = phone.reviews().unwrap();
    notes.iter().map(|note| (note.id.to_string(), note.review.state, note.needs_action)).collect()
}

async fn review(hub: &TestHub, id: &str, state: &str, comment: &str) {
    let body = json!({ "state": state, "comment": comment });
    hub.post(HEAD_NORTH, &format!("/captures/{id}/review"), body).await.ok();
}

async fn discard(hub: &TestHub, id: &str, reason: &str) {
    hub.post(HEAD_NORTH, &format!("/quarantine/{id}/discard"), json!({ "reason": reason })).await.ok();
}

async fn current_records(hub: &TestHub) -> Vec<String> {
    column(&hub.list(HEAD_NORTH, "/captures").await, "/id")
}

async fn a_mistyped_capture_is_amended_offline_and_the_feed_has_both_in_order(db: Db) {
    let (hub, mut phone) = field(db).await;
    phone.link.cut();
    let first = phone.capture("reading", br#"{"kpa":  1010.30}"#, &[]).unwrap().id.to_string();
    assert!(phone.show(&first).unwrap().can_amend);
    let second =
        phone.amend(&first, br#"{"kpa": 101.30}"#, &[], Some(" Extra digit ")).unwrap().id.to_string();

    phone.restart();
    let original = phone.show(&first).unwrap();
    assert_eq!((original.payload.get(), original.state), (r#"{"kpa":  1010.30}"#, CaptureState::Queued));
    assert_eq!((json!(original.amended_by), original.withdrawn), (json!(second), false));
    let correction = json!(phone.show(&second).unwrap());
    assert_eq!([&correction["amends"], &correction["reason"]], [&first, "Extra digit"]);
    assert_eq!(ids(phone.recent(5).unwrap()), [second.as_str(), &first]);
    assert_eq!(ids(phone.recent(1).unwrap()), [second.as_str()]);
    is_closed(&phone, &first, &format!("already been amended, by {second}"));
    let third = amend(&phone, &second, json!({ "kpa": 102 }));

    phone.link.heal();
    assert_eq!(phone.synced().await, (3, 0));
    let feed = hub.feed().await;
    assert_eq!(column(&feed, "/id"), [first.as_str(), &second, &third]);
    assert_eq!(column(&feed[1..], "/amends"), [first, second]);
    assert_eq!([&feed[1]["kind"], &feed[1]["amendment"]["reason"]], ["reading", "Extra digit"]);
    assert_eq!(feed[0]["payload"]["kpa"], 1010.3);
    assert_eq!(current_records(&hub).await, [third]);
}

async fn a_returned_capture_is_amended_on_a_second_phone_and_its_note_then_goes(db: Db) {
    let (hub, first_phone) = field(db).await;
    let id = delivered(&first_phone, json!({ "kpa": 1010 })).await;
    let phone = Phone::ready(&hub).await;
    bad_input(phone.show(&id), "not on this device");
    review(&hub, &id, "returned", "Ten times too high").await;
    let mut events = phone.events();
    assert_eq!(phone.sync().await.unwrap().pulled, 1);
    let mut events = std::iter::from_fn(|| events.try_recv().ok());
    assert!(events.any(|event| matches!(event, Event::Progress(report) if report.pulled == 1)));
    assert_eq!(phone.read(COLLECTION).unwrap()[0].key, id);

    phone.link.cut();
    assert_eq!(notes(&phone), [(id.clone(), ReviewState::Returned, true)]);
    let shown = json!(phone.show(&id).unwrap());
    assert_eq!([&shown["payload"], &shown["can_amend"]], [&json!({ "kpa": 1010 }), &json!(true)]);
    assert_eq!([&shown["review"]["state"], &shown["review"]["comment"]], ["returned", "Ten times too high"]);
    let correction = amend(&phone, &id, json!({ "kpa": 101 }));
    assert_eq!(notes(&phone), [(id.clone(), ReviewState::Returned, false)]);
    is_closed(&phone, &id, &correction);
    first_phone.synced().await;
    assert_eq!(notes(&first_phone), [(id.clone(), ReviewState::Returned, true)]);

    phone.link.heal();
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(current_records(&hub).await, [correction]);
    for phone in [&phone, &first_phone] {
        phone.synced().await;
        assert_eq!(notes(phone), []);
    }
}

on_both!(
    a_mistyped_capture_is_amended_offline_and_the_feed_has_both_in_order,
    a_returned_capture_is_amended_on_a_second_phone_and_its_note_then_goes,
);

#[tokio::test]
async fn a_withdrawal_is_delivered_and_is_final() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!(1)).await;
    let withdrawal = phone.withdraw(&id, Some("Wrong pump")).unwrap().id.to_string();
    assert!(phone.show(&id).unwrap().withdrawn && phone.show(&withdrawal).unwrap().withdraws);
    is_closed(&phone, &id, &format!("already been withdrawn, by {withdrawal}"));
    is_closed(&phone, &withdrawal, "It is a withdrawal");

    assert_eq!(phone.synced().await, (1, 0));
    let item = hub.feed().await.remove(1);
    assert_eq!(
        json!([item["amends"], item["payload"], item["amendment"]]),
        json!([id, null, { "reason": "Wrong pump", "withdraws": true }])
    );
}

#[tokio::test]
async fn bad_input_queues_no_correction() {
    let (_hub, phone) = field(Db::Sqlite).await;
    let id = take(&phone, json!(1));
    bad_input(try_amend(&phone, "7", json!(2)), "must be a UUID");
    bad_input(try_amend(&phone, &phone.id().to_string(), json!(2)), "not on this device");
    let last_digit = if id.ends_with('0') { '1' } else { '0' };
    bad_input(phone.show(&format!("{}{last_digit}", &id[..35])), "not on this device");
    bad_input(phone.amend(&id, b"{", &[], None), "not one JSON value");
    bad_input(phone.withdraw(&id, Some(&"x".repeat(AMENDMENT_REASON_CHARS + 1))), "over 500 characters");
    bad_input(phone.withdraw(&id, Some("a\x1b[2J")), "control character");
    assert_eq!((phone.pending(), phone.show(&id).unwrap().can_amend), (1, true));
}

#[tokio::test]
async fn the_longest_first_line_that_a_correction_can_have_is_delivered() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = take(&phone, json!(1));
    let mut file = phone.file(&"\"".repeat(ATTACHMENT_NAME_BYTES), b"photo");
    file.media_type = format!("{0}/{0}", "x".repeat(127));
    let reason = "\u{1F527}".repeat(AMENDMENT_REASON_CHARS);
    phone.amend(&id, b"2", &vec![file; ATTACHMENTS_PER_CAPTURE], Some(&reason)).unwrap();
    assert_eq!(phone.synced().await, (2, 0));
    assert_eq!(hub.feed().await[1]["amendment"]["reason"], reason);
}

#[tokio::test]
async fn a_capture_returned_after_its_copy_has_gone_can_still_be_amended() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!(1)).await;
    hub.world.pass(8 * DAY);
    phone.synced().await;
    bad_input(try_amend(&phone, &id, json!(2)), "not on this device");
    review(&hub, &id, "returned", "Check it").await;
    phone.synced().await;
    let correction = amend(&phone, &id, json!(2));
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(current_records(&hub).await, [correction]);
}

#[tokio::test]
async fn the_reason_for_a_discard_arrives_and_a_held_capture_cannot_be_corrected() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = take(&phone, json!(1));
    hub.set_app("field", json!({ "device": { "kinds": ["hazard"] } })).await.ok();
    assert_eq!(phone.synced().await, (0, 1));
    is_closed(&phone, &id, "held for a reviewer. Capture it again");

    discard(&hub, &id, "Readings have moved to the new app").await;
    phone.synced().await;
    assert_eq!(notes(&phone), [(id.clone(), ReviewState::Discarded, false)]);
    let shown = json!(phone.show(&id).unwrap());
    assert_eq!(
        [&shown["state"], &shown["hold_reason"], &shown["review"]["comment"]],
        ["discarded", "refused_by_policy", "Readings have moved to the new app"]
    );
    is_closed(&phone, &id, "discarded it. Capture it again");
}

#[tokio::test]
async fn a_correction_counts_only_once_delivered_and_a_discarded_one_can_be_made_again() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!(1)).await;
    review(&hub, &id, "returned", "Check it").await;
    let held = amend(&phone, &id, json!(2));
    hub.set_app("field", json!({ "amendments": false })).await.ok();
    assert_eq!(phone.synced().await, (0, 1));
    assert_eq!(current_records(&hub).await, [id.as_str()]);
    assert_eq!(notes(&phone), [(id.clone(), ReviewState::Returned, false)]);

    hub.world.pass(MINUTE);
    discard(&hub, &held, "Sent too early").await;
    hub.set_app("field", json!({ "amendments": true })).await.ok();
    phone.login(OP1).await.unwrap();
    phone.synced().await;
    assert_eq!(
        notes(&phone),
        [(held, ReviewState::Discarded, false), (id.clone(), ReviewState::Returned, true)]
    );
    let correction = amend(&phone, &id, json!(3));
    is_closed(&phone, &id, &correction);
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(current_records(&hub).await, [correction]);
}

#[tokio::test]
async fn a_reviewers_amendment_reaches_the_operator_who_corrects_it_only_if_it_is_returned() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!({ "kpa": 1010 })).await;
    let body = json!({ "payload": { "kpa": 101 }, "reason": "The photo says 101" });
    let theirs = text(&hub.post(HEAD_NORTH, &format!("/captures/{id}/amend"), body).await.ok()["id"]);
    phone.synced().await;
    let shown = json!(phone.show(&id).unwrap());
    assert_eq!([&shown["payload"]["kpa"], &shown["review"]["corrected"]["kpa"]], [1010, 101]);
    assert_eq!([&shown["review"]["state"], &shown["review"]["comment"]], ["amended", "The photo says 101"]);
    assert_eq!(shown["review"]["by"], hub.list(IT, &format!("/users?email={HEAD_NORTH}")).await[0]["name"]);
    assert_eq!(notes(&phone), [(id.clone(), ReviewState::Amended, false)]);
    is_closed(&phone, &id, "A reviewer has amended it");

    review(&hub, &theirs, "returned", "Read it again after all").await;
    phone.synced().await;
    let correction = amend(&phone, &theirs, json!({ "kpa": 110 }));
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(current_records(&hub).await, [correction]);
}

#[tokio::test]
async fn a_second_operator_on_the_phone_can_neither_see_nor_amend_the_firsts_capture() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!("the first operator's")).await;
    review(&hub, &id, "returned", "Check it").await;
    phone.login(OP2).await.unwrap();
    let own = delivered(&phone, json!(2)).await;

    assert_eq!((ids(phone.recent(10).unwrap()), notes(&phone)), (vec![own], vec![]));
    assert!(not_allowed(phone.show(&id), State::Active).contains("another operator's"));
    not_allowed(try_amend(&phone, &id, json!(3)), State::Active);
    not_allowed(phone.withdraw(&id, None), State::Active);
    assert_eq!(phone.captures(10).unwrap().len(), 2);

    phone.switch_operator(OP1, None).unwrap();
    assert_eq!(ids(phone.recent(10).unwrap()), [id.as_str()]);
    assert_eq!(notes(&phone), [(id, ReviewState::Returned, true)]);
}

#[tokio::test]
async fn values_and_corrections_need_a_working_operator() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!(1)).await;
    let all_refused = |state: State| {
        not_allowed(phone.show(&id), state);
        not_allowed(phone.recent(10), state);
        not_allowed(phone.reviews(), state);
        not_allowed(try_amend(&phone, &id, json!(2)), state);
        not_allowed(phone.withdraw(&id, None), state);
    };
    phone.set_pin("1111").unwrap();
    phone.lock().unwrap();
    all_refused(State::Locked);
    phone.logout().unwrap();
    all_refused(State::SignedOut);

    phone.login(OP1).await.unwrap();
    hub.world.pass(DAY);
    phone.is(State::Grace);
    amend(&phone, &id, json!(2));
    hub.world.pass(40 * DAY);
    all_refused(State::Expired);
    // The hub now wants a new sign-in, which pauses the operator.
    phone.synced().await;
    all_refused(State::Expired);

    hub.revoke(phone.id()).await;
    assert!(phone.sync().await.unwrap().wiped);
    all_refused(State::Unenrolled);
    assert!(!folder_holds(&phone.dir, &id));
}

#[tokio::test]
async fn a_screen_that_reloads_its_lists_does_not_put_off_the_idle_lock() {
    let (hub, phone) = field(Db::Sqlite).await;
    phone.set_pin("1111").unwrap();
    hub.world.pass(4 * MINUTE);
    assert!(phone.recent(10).unwrap().is_empty() && phone.reviews().unwrap().is_empty());
    hub.world.pass(2 * MINUTE);
    phone.is(State::Locked);
}

#[tokio::test]
async fn an_app_without_amendments_shows_values_and_takes_no_correction() {
    let hub = TestHub::start(Db::Sqlite).await;
    hub.set_app("field", json!({ "amendments": false })).await.ok();
    let phone = Phone::ready(&hub).await;
    let id = take(&phone, json!(1));
    let shown = phone.show(&id).unwrap();
    assert_eq!((shown.payload.get(), shown.can_amend), ("1", false));
    assert!(
        not_allowed(try_amend(&phone, &id, json!(2)), State::Active).contains("does not take corrections")
    );
    not_allowed(phone.withdraw(&id, None), State::Active);

    hub.set_app("field", json!({ "amendments": true })).await.ok();
    hub.world.pass(5 * HOUR);
    assert_eq!(phone.synced().await, (1, 0));
    assert!(phone.show(&id).unwrap().can_amend);
}

#[tokio::test]
async fn an_amendment_is_delivered_after_an_original_whose_photo_is_still_uploading() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = phone.take_photo(b"a leak").id.to_string();
    phone.link.on("attachments", || fieldpass_tests::phone::answer(503, ""));
    unreachable(phone.sync().await);
    let shown = phone.show(&id).unwrap();
    assert_eq!((shown.state, shown.attachments), (CaptureState::Incomplete, vec!["photo.jpg".to_owned()]));
    let correction = amend(&phone, &id, json!({ "valve": 7 }));
    unreachable(phone.sync().await);
    assert_eq!(
        (phone.show(&correction).unwrap().state, hub.feed().await),
        (CaptureState::Incomplete, vec![])
    );

    phone.link.heal();
    assert_eq!(phone.synced().await, (2, 0));
    let feed = hub.feed().await;
    assert_eq!(column(&feed, "/id"), [id, correction]);
    assert_eq!(column(&feed, "/kind"), ["hazard", "hazard"]);
}

#[tokio::test]
async fn two_phones_correct_one_capture_and_both_are_kept_until_a_reviewer_chooses() {
    let (hub, phone) = field(Db::Sqlite).await;
    let other = Phone::ready(&hub).await;
    let id = delivered(&phone, json!(1)).await;
    review(&hub, &id, "returned", "Check it").await;
    other.synced().await;
    let chosen = amend(&phone, &id, json!(2));
    let rival = amend(&other, &id, json!(3));
    assert_eq!([phone.synced().await, other.synced().await], [(1, 0); 2]);
    assert_eq!(column(&hub.feed().await[1..], "/amends"), [id.as_str(), &id]);
    assert_eq!(current_records(&hub).await, [rival.as_str(), &chosen]);

    review(&hub, &chosen, "approved", "Thanks").await;
    other.synced().await;
    assert!(notes(&other).contains(&(chosen.clone(), ReviewState::Approved, false)));
    is_closed(&other, &rival, "set it aside");
    bad_input(try_amend(&other, &chosen, json!(4)), "made on another device");
}

#[tokio::test]
async fn a_lost_reply_delivers_a_correction_once() {
    let (hub, phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!(1)).await;
    let correction = amend(&phone, &id, json!(2));
    phone.link.on("sync", || Fault::DropReply);
    unreachable(phone.sync().await);
    assert_eq!((phone.show(&correction).unwrap().state, hub.feed().await.len()), (CaptureState::Queued, 2));
    is_closed(&phone, &id, &correction);

    phone.link.heal();
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(column(&hub.feed().await, "/id"), [id, correction]);
}

#[tokio::test]
async fn of_several_processes_that_amend_one_capture_only_one_succeeds() {
    let (_hub, phone) = field(Db::Sqlite).await;
    let id = take(&phone, json!(1));
    let photo = [phone.file("photo.jpg", b"the dial")];
    let start = std::sync::Barrier::new(6);
    let results = std::thread::scope(|threads| {
        let attempt = || {
            let agent = phone.process();
            start.wait();
            agent.amend(&id, b"2", &photo, None)
        };
        [(); 6].map(|()| threads.spawn(attempt)).map(|thread| thread.join().unwrap())
    });
    let refusals: Vec<_> = results.into_iter().filter(Result::is_err).collect();
    assert_eq!((refusals.len(), phone.pending()), (5, 2));
    refusals.into_iter().for_each(|refusal| bad_input(refusal, "already been amended"));
}

#[tokio::test]
async fn a_capture_under_a_backlog_is_shown_without_reading_the_backlog() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    let id = delivered(&phone, json!(1)).await;
    review(&hub, &id, "returned", "Check it").await;
    phone.synced().await;
    phone.take_readings(200);
    let correction = amend(&phone, &id, json!(2));
    let newest = phone.take_readings(200).split_off(198);
    phone.restart();
    // Reading any of these rows would fail, and the agent would then rebuild its store and report that.
    let spoil = "UPDATE captures SET prev = x'00' WHERE seq NOT IN (1, 202) AND seq < 400";
    assert_eq!(rusqlite::Connection::open(phone.database()).unwrap().execute(spoil, []).unwrap(), 397);

    assert_eq!(json!(phone.show(&id).unwrap().amended_by), correction);
    assert_eq!(notes(&phone), [(id, ReviewState::Returned, false)]);
    assert_eq!(ids(phone.recent(2).unwrap()), [newest[1].as_str(), &newest[0]]);
    assert!(phone.status().unwrap().losses.is_empty());
}
