//! A hub whose clock jumps ahead or back, and is corrected.

use crate::prelude::*;

/// In days.
const YEARS: i64 = 1000;

async fn bring_back(hub: &TestHub, email: &str) {
    let body = json!({ "reason": "back", "restore_grants": true });
    hub.post(IT, &format!("/users/{}/enable", hub.user_id(email).await), body).await.ok();
}

async fn work_from_before_an_off_boarding_is_held_although_its_lease_is_dated_later(db: Db) {
    let (hub, phone) = field(db).await;
    hub.world.set_hub_error(1);
    phone.synced().await;
    hub.world.set_hub_error(0);
    hub.disable(OP1).await;
    phone.take_readings(3);
    let captured_at = hub.world.now();
    hub.world.pass(HOUR);
    bring_back(&hub, OP1).await;

    assert_eq!(phone.synced().await, (0, 3));
    for held in hub.quarantine().await {
        assert_eq!(held["reason"], "author_without_grant");
        assert!(text(&held["captured_at"]) < (captured_at + MINUTE).to_string(), "{held}");
    }
    phone.login(OP1).await.unwrap();
    phone.take_readings(2);
    assert_eq!(phone.synced().await, (2, 0), "work under a new lease flows");
}

async fn an_off_boarding_holds_earlier_work_and_no_later_work_whatever_its_date(db: Db) {
    let (hub, phone) = field(db).await;
    for days in [1, -1] {
        hub.world.set_hub_error(days);
        hub.disable(OP1).await;
        bring_back(&hub, OP1).await;
        hub.world.set_hub_error(0);
        phone.take_readings(1);
        assert_eq!(phone.synced().await, (0, 1), "{days} days");
        phone.login(OP1).await.unwrap();
        phone.take_readings(1);
        assert_eq!(phone.synced().await, (1, 0), "{days} days");
    }
}

async fn nothing_is_deleted_or_disabled_while_the_clock_is_ahead(db: Db) {
    let mut hub = TestHub::start_with(db, "retention.capture_days = 30").await;
    let phone = Phone::ready(&hub).await;
    hub.put(IT, "/governance", json!({ "idle_days": 45 })).await.ok();
    hub.grants(OP2, json!({ "app": "portal", "role": "admin", "expires_at": hub.world.after(7 * DAY) }))
        .await
        .ok();
    hub.grants(OP2, json!({ "app": "vault", "role": "member" })).await.ok();
    hub.sign_in("portal", STAFF, None).await;
    hub.disable(STAFF).await;
    phone.take_photo(b"a photo");
    phone.synced().await;
    hub.sweep().await;
    let kept = async |hub: &TestHub| {
        let live =
            ["users WHERE active", "grants WHERE revoked_at IS NULL", "requests WHERE status = 'pending'"];
        let stored = [
            "captures WHERE size > 0",
            "signing_keys",
            "sessions",
            "revocations",
            "spent_proofs",
            "enrollments",
        ];
        let mut counts = Vec::new();
        for rows in live.into_iter().chain(stored) {
            counts.push((rows, hub.count(rows).await));
        }
        counts
    };
    let before = kept(&hub).await;

    hub.world.set_hub_error(YEARS);
    hub.sweep().await;
    hub.restart().await;
    hub.sweep().await;
    assert_eq!((hub.metric("fieldpass_clock_jump_seconds").await / 86_400.0).round() as i64, YEARS);
    assert_eq!(kept(&hub).await, before);

    hub.world.set_hub_error(0);
    assert_eq!(hub.metric("fieldpass_clock_jump_seconds").await, 0.0);
    assert_eq!(phone.synced().await, (0, 0));
    phone.is(State::Active);
}

async fn a_jump_that_lasts_is_trusted_after_three_days(db: Db) {
    let hub = TestHub::start_with(db, "retention.capture_days = 30").await;
    let phone = Phone::ready(&hub).await;
    phone.take_readings(1);
    phone.synced().await;
    hub.world.set_hub_error(YEARS);
    for (hours, expected) in [(0, 1), (71, 1), (2, 0)] {
        hub.world.pass(HOUR * hours);
        hub.sweep().await;
        assert_eq!(hub.count("captures WHERE size > 0").await, expected, "after {hours} more hours");
    }
}

async fn what_is_done_while_the_clock_is_behind_outlasts_the_correction(db: Db) {
    let hub = TestHub::start_with(db, "retention.capture_days = 30").await;
    let phone = Phone::ready(&hub).await;
    hub.put(IT, "/governance", json!({ "idle_days": 45 })).await.ok();
    // Its token is then due, so it refreshes while the clock is behind.
    hub.world.pass(9 * HOUR);

    hub.world.set_hub_error(-YEARS);
    phone.take_readings(1);
    assert_eq!(phone.synced().await, (1, 0));
    hub.sign_in("portal", OP2, None).await;
    hub.world.set_hub_error(0);
    hub.sweep().await;

    assert_eq!(hub.feed().await.len(), 1);
    assert_eq!(hub.audit("user.disabled").await.len(), 0);
    phone.synced().await;
    phone.is(State::Active);
}

async fn a_revocation_stays_in_the_feed_for_as_long_as_its_token_could_be_taken(db: Db) {
    let hub = TestHub::start(db).await;
    for (email, signed_in_with, revoked_with) in [(OP1, 0, -YEARS), (OP2, 3, 0)] {
        hub.world.set_hub_error(signed_in_with);
        let tokens = hub.sign_in("portal", email, None).await;
        hub.world.set_hub_error(revoked_with);
        hub.disable(email).await;
        hub.world.set_hub_error(0);
        hub.world.pass(DAY * signed_in_with as u32);
        hub.sweep().await;

        let token = claims(&tokens);
        let feed = hub.revocations("portal", "").await.ok();
        let mut items = feed["items"].as_array().unwrap().iter();
        let ended = items.find(|item| item["sid"] == token["sid"] && item["kind"] == "ended").unwrap();
        let kept_until: fieldpass_protocol::time::Timestamp = text(&ended["expires_at"]).parse().unwrap();
        assert!(kept_until.seconds() > token["exp"].as_i64().unwrap(), "{email}");
    }
}

async fn signing_out_everywhere_ends_what_came_before_and_nothing_after(db: Db) {
    let hub = TestHub::start(db).await;
    let sign_out = format!("/users/{}/sign-out", hub.user_id(OP1).await);
    for (signed_in_with, signed_out_with) in [(1, 0), (0, 1), (0, -1)] {
        let mut browser = Browser::default();
        hub.world.set_hub_error(signed_in_with);
        hub.sign_in_from(&mut browser, "portal", OP1).await;
        hub.world.set_hub_error(signed_out_with);
        hub.post(IT, &sign_out, json!({ "reason": "a lost laptop" })).await.ok();
        hub.world.set_hub_error(0);

        let silent = browser.walk(&hub.authorize_url("portal", OP1, json!({ "prompt": "none" }))).await;
        assert_eq!(parameter(&silent.back_at_app(), "error").as_deref(), Some("login_required"));
        hub.sign_in("portal", OP1, None).await;
    }
}

async fn what_was_issued_while_the_clock_was_ahead_does_not_last_longer(db: Db) {
    let hub = TestHub::start(db).await;
    hub.world.set_hub_error(1);
    let code = hub.code("portal", OP1, json!({})).await;
    let tokens = hub.sign_in("portal", OP2, None).await;
    let link = hub.link().await;
    hub.world.set_hub_error(0);

    hub.token("portal", None, Site::code_fields(&code)).await.refused(400, "code_expired");
    let stale = hub.revocations("portal", "").await.ok()["items"][0].clone();
    assert_eq!([&stale["sid"], &stale["kind"]], [&claims(&tokens)["sid"], &json!("stale")]);
    let renewed = claims(&hub.refresh("portal", None, &tokens).await.ok());
    assert!(renewed["exp"].as_i64().unwrap() < hub.world.after(HOUR).seconds());
    hub.world.pass(20 * MINUTE);
    raw_device::enroll(&hub, &Key::default(), &link, json!({})).await.refused(410, "link_expired");
}

async fn giving_a_role_while_the_clock_is_ahead_leaves_the_persons_other_roles(db: Db) {
    let hub = TestHub::start(db).await;
    let for_a_week = json!({ "app": "portal", "role": "admin", "expires_at": hub.world.after(7 * DAY) });
    hub.grants(OP2, for_a_week).await.ok();
    hub.world.set_hub_error(30);
    hub.grants(OP2, json!({ "app": "portal", "role": "member" })).await.ok();
    hub.world.set_hub_error(0);
    assert_eq!(claims(&hub.sign_in("portal", OP2, None).await)["roles"], json!(["member", "admin"]));
}

async fn emergency_access_from_while_the_clock_was_ahead_does_not_last_longer(db: Db) {
    let hub = TestHub::start(db).await;
    let rule = json!({ "emergency": { "role": "admin", "open_to": ["member"], "seconds": 3600 } });
    hub.set_app("portal", rule).await.ok();
    hub.world.set_hub_error(30);
    let token = text(&hub.sign_in("portal", OP2, None).await["access_token"]);
    let asked = json!({ "app": "portal", "justification": "The main pump has failed" });
    post(hub.at("/api/v1/me/emergency")).bearer(&token).json(&asked).send().await.ok();
    hub.world.set_hub_error(0);
    for roles in [json!(["member", "admin"]), json!(["member"])] {
        assert_eq!(claims(&hub.sign_in("portal", OP2, None).await)["roles"], roles);
        hub.world.pass(HOUR);
    }
}

async fn captures_from_while_the_clock_was_ahead_do_not_hold_up_retention(db: Db) {
    let hub = TestHub::start_with(db, "retention.capture_days = 30").await;
    let phone = Phone::ready(&hub).await;
    phone.take_readings(202);
    phone.synced().await;
    // More than one batch of the erasure.
    let ahead = hub.world.after(1000 * DAY).millis();
    hub.sql(&format!("UPDATE captures SET received_at = {ahead}, settled_at = {ahead} WHERE seq < 202"))
        .await
        .unwrap();
    for (days, expected) in [(29, 202), (2, 0)] {
        hub.world.pass(DAY * days);
        hub.sweep().await;
        assert_eq!(hub.count("captures WHERE size > 0").await, expected);
    }
}

async fn a_sign_in_from_while_the_clock_was_behind_is_remembered_for_its_logout(db: Db) {
    let hub = TestHub::start(db).await;
    hub.world.set_hub_error(-YEARS);
    let sid = text(&claims(&hub.sign_in("portal", OP2, None).await)["sid"]);
    hub.world.set_hub_error(0);
    hub.sweep().await;
    assert_eq!(hub.count(&format!("sessions WHERE id = '{sid}'")).await, 1);
}

async fn a_hub_that_is_stopped_each_night_still_rotates_its_keys(db: Db) {
    let mut hub = TestHub::start(db).await;
    let keys = hub.count("signing_keys").await;
    hub.world.pass(28 * DAY);
    hub.sweep().await;
    let rotated = hub.count("signing_keys").await;
    assert!(rotated > keys);

    hub.world.pass(29 * DAY);
    hub.sweep().await;
    hub.stop().await;
    hub.world.pass(2 * DAY);
    hub.resume().await;
    hub.sweep().await;
    assert!(hub.metric("fieldpass_clock_jump_seconds").await > 0.0);
    assert!(hub.count("signing_keys").await > rotated);
}

async fn a_failover_replays_an_off_boarding_from_while_the_clock_was_behind(db: Db) {
    let mut hub = TestHub::start(db).await;
    hub.disable(OP2).await;
    bring_back(&hub, OP2).await;
    hub.back_up().await;
    hub.world.set_hub_error(-1);
    hub.disable(OP2).await;
    hub.world.set_hub_error(0);
    hub.restore().await;
    assert_eq!(hub.count("users WHERE NOT active").await, 1);
}

on_both!(
    giving_a_role_while_the_clock_is_ahead_leaves_the_persons_other_roles,
    emergency_access_from_while_the_clock_was_ahead_does_not_last_longer,
    captures_from_while_the_clock_was_ahead_do_not_hold_up_retention,
    a_sign_in_from_while_the_clock_was_behind_is_remembered_for_its_logout,
    a_hub_that_is_stopped_each_night_still_rotates_its_keys,
    a_failover_replays_an_off_boarding_from_while_the_clock_was_behind,
    work_from_before_an_off_boarding_is_held_although_its_lease_is_dated_later,
    an_off_boarding_holds_earlier_work_and_no_later_work_whatever_its_date,
    nothing_is_deleted_or_disabled_while_the_clock_is_ahead,
    a_jump_that_lasts_is_trusted_after_three_days,
    what_is_done_while_the_clock_is_behind_outlasts_the_correction,
    a_revocation_stays_in_the_feed_for_as_long_as_its_token_could_be_taken,
    signing_out_everywhere_ends_what_came_before_and_nothing_after,
    what_was_issued_while_the_clock_was_ahead_does_not_last_longer,
);
