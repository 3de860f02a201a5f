//! What becomes of email that is not taken, and who is shown it.

use fieldpass_protocol::time::Timestamp;

use super::*;

const NEW: &str = "new@example.com";

async fn with_a_server(db: Db) -> Option<(TestHub, MailServer)> {
    let python = peers_python()?;
    let port = free_port();
    let hub = TestHub::start_with(db, &settings(port)).await;
    let server = MailServer::start(&python, port, hub.folder().join("mail"), &[]).await;
    Some((hub, server))
}

async fn all_settled(hub: &TestHub) {
    eventually("every notice to go", async || (hub.count("notices").await == 0).then_some(())).await;
}

async fn mail_outlasts_any_refusal_that_is_not_the_recipients(db: Db) {
    let Some((hub, server)) = with_a_server(db).await else { return };
    server.refuse(json!({ "MAIL": PASSWORDS_OFF }));
    let person = invite(&hub, IT, NEW).await;
    let first = unsent(&hub, IT, "retrying", PASSWORDS_OFF).await;
    assert_eq!([&first["user_id"], &first["email"], &first["kind"]], [&person, NEW, "invitation"]);

    for (step, reply, status, pending) in [
        (NEW, "550 5.7.1 Unable to relay", "retrying", 1.0),
        ("DATA", "554 5.2.0 STOREDRV.Submission.Exception:SubmissionQuotaExceededException", "delayed", 0.0),
        (NEW, "550 5.4.5 Daily SMTP relay limit exceeded for user.", "delayed", 0.0),
    ] {
        server.refuse(json!({ step: reply }));
        hub.world.pass(4 * DAY);
        assert_eq!(unsent(&hub, IT, status, reply).await["id"], first["id"]);
        assert_eq!(hub.metric("fieldpass_pending_notices").await, pending, "{reply}");
    }

    server.refuse(json!({}));
    hub.world.pass(HOUR);
    all_settled(&hub).await;
    assert_eq!(server.received().len(), 1);
    assert!(hub.list(IT, "/unsent-mail").await.is_empty() && hub.audit("notice.failed").await.is_empty());
}

async fn a_refused_recipient_is_shown_to_their_own_it_alone(db: Db) {
    let Some((hub, server)) = with_a_server(db).await else { return };
    let theirs = "new@example.net";
    server.refuse(json!({ NEW: "550 5.1.1 <b>No</b>\0such user", theirs: "550 5.1.1 Unknown" }));
    let person = invite(&hub, IT, NEW).await;
    invite(&hub, OTHER_IT, theirs).await;
    invite(&hub, OTHER_IT, "two..dots@example.net").await;
    all_settled(&hub).await;

    let failed = unsent(&hub, IT, "failed", "refused the recipient: 550 5.1.1 <b>No</b> such user").await;
    assert_eq!((&failed["tries"], &failed["next_try_at"]), (&json!(1), &Value::Null));
    assert_eq!(column(&hub.list(IT, "/unsent-mail").await, "/email"), [NEW]);
    assert!(hub.list(IT, "/unsent-mail?status=delayed").await.is_empty());
    let page = hub.get(OTHER_IT, "/unsent-mail?status=failed&limit=1").await.ok();
    let rest = hub.get(OTHER_IT, &format!("/unsent-mail?after={}", text(&page["next_cursor"]))).await.ok();
    let mut shown = [text(&page["items"][0]["email"]), text(&rest["items"][0]["email"])];
    shown.sort();
    assert_eq!(shown, [theirs, "two..dots@example.net"]);

    let mut browser = Browser::default();
    let dashboard = browser.open_as(IT, &hub.at("/console")).await.page().text();
    assert!(dashboard.contains("1 email not sent"), "{dashboard}");
    let html = browser.open(&hub.at("/console/unsent-mail")).await.page().text();
    assert!(html.contains(NEW) && html.contains("&#60;b&#62;No") && !html.contains(theirs), "{html}");

    server.refuse(json!({}));
    hub.post(IT, &format!("/users/{person}/invite"), Value::Null).await.ok();
    all_settled(&hub).await;
    assert!(hub.list(IT, "/unsent-mail").await.is_empty());
    for (days, kept) in [(29, 2), (2, 0)] {
        hub.world.pass(days * DAY);
        hub.sweep().await;
        assert_eq!(hub.list(OTHER_IT, "/unsent-mail").await.len(), kept);
    }
}

async fn a_reset_code_that_expires_unsent_keeps_the_cause_and_shows_no_code(db: Db) {
    let Some((hub, server)) = with_a_server(db).await else { return };
    let security = hub.get(IT, "/security").await.ok();
    hub.put(IT, "/security", with(security, json!({ "local_accounts": true }))).await.ok();
    hub.post(IT, "/users", json!({ "email": NEW, "provider": "local" })).await.ok();
    all_settled(&hub).await;
    let invitation = server.received().into_iter().find(|mail| mail.contains("Subject: Join")).unwrap();
    let link = invitation.lines().find(|line| line.starts_with("http")).unwrap().replace("=3D", "=");
    let mut browser = Browser::default();
    let invited = browser.open(&link).await;
    let password = "Seven valves, 3 pumps";
    browser.fill(&invited, "Set the password", json!({ "password": password, "again": password })).await;
    all_settled(&hub).await;

    server.refuse(json!({ "MAIL": PASSWORDS_OFF }));
    let mut browser = Browser::default();
    let picker = browser.open(&hub.at("/me")).await;
    let asked = browser.press(&picker, "Continue with email and password").await;
    browser.fill(&asked, "I forgot", json!({ "email": NEW })).await;
    assert_eq!(unsent(&hub, IT, "retrying", PASSWORDS_OFF).await["kind"], "password_reset");
    hub.world.pass(HOUR);
    assert!(!unsent(&hub, IT, "failed", PASSWORDS_OFF).await.to_string().contains("Your code"));
    assert!(hub.list(OTHER_IT, "/unsent-mail").await.is_empty());
}

on_both!(
    mail_outlasts_any_refusal_that_is_not_the_recipients,
    a_refused_recipient_is_shown_to_their_own_it_alone,
    a_reset_code_that_expires_unsent_keeps_the_cause_and_shows_no_code,
);

#[tokio::test]
async fn invitations_over_the_daily_cap_wait_for_as_long_as_it_takes() {
    let hub = TestHub::start_with(Db::Sqlite, "sign_up = true").await;
    invite(&hub, OTHER_IT, "first@example.net").await;
    all_settled(&hub).await;
    // As if earlier invitations went on using up the cap for ten days.
    let reopens_at = hub.world.now() + 10 * DAY;
    hub.sql(&format!("UPDATE tries SET taken = 199, ends_at = {}", reopens_at.millis())).await.unwrap();
    invite(&hub, OTHER_IT, "last-of-the-day@example.net").await;
    all_settled(&hub).await;
    hub.sql(&format!("UPDATE tries SET ends_at = {}", reopens_at.millis())).await.unwrap();
    invite(&hub, OTHER_IT, "late@example.net").await;

    for tries in 1..=2 {
        eventually("another try", async || {
            let waiting = unsent(&hub, OTHER_IT, "delayed", "200 invitations").await;
            (waiting["tries"] == tries).then_some(())
        })
        .await;
        let waiting = unsent(&hub, OTHER_IT, "delayed", "200 invitations").await;
        let next: Timestamp = serde_json::from_value(waiting["next_try_at"].clone()).unwrap();
        assert!(next.since(hub.world.now()) > 23 * HOUR, "{waiting}");
        hub.world.pass(5 * DAY + MINUTE);
    }
    all_settled(&hub).await;
    assert!(get(hub.at("/demo/mail")).send().await.text().contains("To late@example.net"));
    assert!(hub.list(OTHER_IT, "/unsent-mail").await.is_empty());
}
