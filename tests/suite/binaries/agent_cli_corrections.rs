//! `fieldpass-agent`'s commands for corrections and reviews.

use fieldpass_tests::processes::{AgentCli, Ran};

use super::running;
use crate::prelude::*;

async fn capture(agent: &AgentCli, options: &[&str], payload: &str) -> String {
    text(&agent.feed(&[&["capture", "reading"], options].concat(), payload).await.ok()["id"])
}

async fn in_words(agent: &AgentCli, arguments: &[&str]) -> Ran {
    Ran::from(&mut agent.in_words(arguments), b"").await
}

#[tokio::test]
async fn a_capture_is_shown_amended_and_withdrawn_with_the_hub_stopped() {
    let (_folder, mut hub, agent) = running(Db::Sqlite).await;
    hub.kill().await;
    let first = capture(&agent, &[], r#"{"kpa": 1010.30}"#).await;
    let second =
        capture(&agent, &["--amends", &first, "--reason", "Extra digit"], r#"{"kpa": 101.30}"#).await;
    let third = text(&agent.run(&["withdraw", &second, "--reason", "Wrong pump"]).await.ok()["id"]);

    let shown = agent.run(&["show", &first]).await.says(r#""payload":{"kpa": 1010.30}"#).ok();
    assert_eq!([&shown["id"], &shown["state"], &shown["amended_by"]], [&first, "queued", &second]);
    assert_eq!(shown.get("review"), Some(&Value::Null));
    let recent = agent.run(&["recent", "--limit", "2"]).await.ok();
    assert_eq!(column(recent["items"].as_array().unwrap(), "/reason"), ["Wrong pump", "Extra digit"]);
    in_words(&agent, &["show", &second]).await.says("Extra digit").says(&format!("Withdrawn by   {third}"));
    in_words(&agent, &["recent"]).await.says(&format!("withdraws {second}")).says("1010.30}  (amended)");

    hub.resume().await;
    assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], 3);
    assert_eq!(column(&hub.feed().await[1..], "/amends"), [first, second]);
}

#[tokio::test]
async fn a_refused_correction_exits_with_2_for_bad_input_and_4_for_the_state() {
    let (_folder, hub, agent) = running(Db::Sqlite).await;
    let id = capture(&agent, &[], "1").await;
    let unknown = text(&agent.status().await["device_id"]);
    for (arguments, saying) in [
        (&["capture", "hazard", "--amends", &id][..], "is of the kind reading"),
        (&["capture", "reading", "--amends", &id, "--lines"], "cannot be used with"),
        (&["capture", "reading", "--reason", "Mistyped"], "--amends"),
        (&["capture", "reading", "--reason", "Mistyped", "--lines"], "cannot be used with"),
        (&["capture", "reading", "--amends", &unknown], "not on this device"),
        (&["show", &unknown], "not on this device"),
        (&["withdraw", "7"], "must be a UUID"),
    ] {
        agent.feed(arguments, "2").await.fails(2, saying);
    }
    assert_eq!(agent.status().await["pending"], 1);

    agent.login(OP2).await.ok();
    agent.run(&["show", &id]).await.fails(4, "another operator's");
    agent.feed(&["capture", "reading", "--amends", &id], "2").await.fails(4, "another operator's");
    hub.set_app("field", json!({ "amendments": false })).await.ok();
    agent.login(OP1).await.ok();
    agent.run(&["withdraw", &id]).await.fails(4, "does not take corrections");

    Ran::from(agent.command(&["set-pin"]).env("FIELDPASS_PIN", "1111"), b"").await.ok();
    agent.run(&["lock"]).await.ok();
    for arguments in [&["show", &id][..], &["recent"], &["reviews"], &["withdraw", &id]] {
        agent.run(arguments).await.fails(4, "PIN");
    }
    let unlocked = Ran::from(agent.command(&["show", &id]).env("FIELDPASS_PIN", "1111"), b"").await;
    assert_eq!(unlocked.ok()["payload"], 1);
}

#[tokio::test]
async fn a_review_is_listed_and_a_reviewers_text_cannot_control_the_terminal() {
    let (_folder, hub, agent) = running(Db::Sqlite).await;
    let id = capture(&agent, &[], "1").await;
    agent.run(&["sync"]).await.ok();
    in_words(&agent, &["reviews"]).await.says("No reviews.");
    let comment = "Too low\nState          approved";
    let review = json!({ "state": "returned", "comment": comment });
    hub.post(HEAD_NORTH, &format!("/captures/{id}/review"), review).await.ok();
    assert_eq!(agent.run(&["sync"]).await.ok()["pulled"], 1);
    let note = agent.run(&["reviews"]).await.ok()["items"][0].take();
    assert_eq!(
        json!([note["id"], note["state"], note["comment"], note["payload"], note["needs_action"]]),
        json!([id, "returned", comment, 1, true])
    );
    in_words(&agent, &["reviews"]).await.says("to correct").says("Too low State");
    in_words(&agent, &["show", &id]).await.says("Too low State");

    // JSON lets a string hold U+009B as it is, and a terminal may take that for the start of an escape.
    let amendment = json!({ "payload": "\u{9b}2J", "reason": "Checked" });
    hub.post(HEAD_NORTH, &format!("/captures/{id}/amend"), amendment).await.ok();
    agent.run(&["sync"]).await.ok();
    assert_eq!(agent.run(&["show", &id]).await.ok()["review"]["corrected"], "\u{9b}2J");
    in_words(&agent, &["show", &id]).await.says("Corrected to   \"\u{FFFD}2J\"");
}
