//! How long captures are kept.

use crate::prelude::*;

const A_MONTH: &str = "retention.capture_days = 30";

async fn captures_are_kept_for_ever_unless_the_settings_say(db: Db) {
    let (mut hub, phone) = field(db).await;
    phone.take_photo(b"a photo");
    phone.synced().await;
    hub.world.pass(5000 * DAY);
    hub.sweep().await;
    // Which renews the demo's service tokens.
    hub.restart().await;
    assert_eq!(hub.download(&hub.feed().await[0]["attachments"][0]).await.body, b"a photo");
}

async fn old_content_goes_and_a_resend_or_a_cursor_is_none_the_worse(db: Db) {
    let hub = TestHub::start_with(db, A_MONTH).await;
    let mut phone = Phone::ready(&hub).await;
    phone.take_photo(b"only old");
    phone.take_photo(b"old and new");
    phone.take_readings(300);
    phone.back_up();
    phone.synced().await;
    let feed = async |query: &str| hub.backend(Method::GET, &format!("/captures?{query}")).send().await;
    let [behind, level] = [feed("limit=2").await, feed("limit=302").await]
        .map(|page| format!("after={}", text(&page.ok()["next_cursor"])));
    hub.world.pass(20 * DAY);
    phone.synced().await;
    phone.take_photo(b"old and new");
    phone.synced().await;
    let before = hub.feed().await;

    hub.world.pass(11 * DAY);
    hub.sweep().await;
    assert_eq!(hub.feed().await, before[302..]);
    assert_eq!(feed(&level).await.ok()["items"], json!(before[302..]));
    assert!(feed(&behind).await.refused(410, "cursor_reset").starts_with("300 captures"));
    hub.download(&before[300]["attachments"][0]).await.refused(404, "not_found");
    assert_eq!(hub.download(&before[302]["attachments"][0]).await.body, b"old and new");
    assert_eq!((files_in(&hub.data.join("attachments")).len(), hub.count("batches").await), (1, 1));
    assert_eq!(hub.audit("capture.erased").await[0]["details"]["count"], 302);

    phone.synced().await;
    phone.take_photo(b"only old");
    phone.synced().await;
    assert_eq!(hub.download(&hub.feed().await[1]["attachments"][0]).await.body, b"only old");
    phone.restore();
    phone.synced().await;
    assert_eq!((hub.feed().await.len(), hub.quarantine().await.len()), (2, 0));
}

async fn held_work_is_never_erased_and_its_time_starts_with_the_decision(db: Db) {
    let hub = TestHub::start_with(db, A_MONTH).await;
    let phone = Phone::ready(&hub).await;
    let ids = phone.take_readings(3);
    hub.revoke(phone.id()).await;
    phone.synced().await;
    let after = async |days| {
        hub.world.pass(DAY * days);
        hub.sweep().await;
        [
            hub.feed().await.len(),
            hub.list(IT, "/quarantine?status=discarded").await.len(),
            hub.quarantine().await.len(),
        ]
    };
    assert_eq!(after(50).await, [0, 0, 3]);

    for (id, decision) in ids.iter().zip(["release", "discard"]) {
        hub.post(IT, &format!("/quarantine/{id}/{decision}"), json!({ "reason": "checked" })).await.ok();
    }
    assert_eq!([after(29).await, after(2).await], [[1, 1, 1], [0, 0, 1]]);
    assert_eq!(hub.count("batches").await, 1);
}

on_both!(
    captures_are_kept_for_ever_unless_the_settings_say,
    old_content_goes_and_a_resend_or_a_cursor_is_none_the_worse,
    held_work_is_never_erased_and_its_time_starts_with_the_decision,
);
