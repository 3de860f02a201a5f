//! The commands that show an operator their own captures and reviews, and the one that withdraws a capture.

use fieldpass_agent_core::protocol::review::ReviewState;
use fieldpass_agent_core::{Agent, CaptureDetail, CaptureReview, Result, ReviewedCapture};

use crate::output::{Items, Output, lines_or};
use crate::pin;

pub fn show(agent: &Agent, id: &str, output: Output) -> Result<()> {
    pin::unlock(agent)?;
    let capture = agent.show(id)?;
    output.show(&capture, || describe(&capture))
}

pub fn recent(agent: &Agent, limit: usize, output: Output) -> Result<()> {
    pin::unlock(agent)?;
    let items = agent.recent(limit)?;
    output.show(&Items { items: &items }, || {
        lines_or(items.iter().map(summarise), "You have no captures on this device.")
    })
}

pub fn reviews(agent: &Agent, output: Output) -> Result<()> {
    pin::unlock(agent)?;
    let items = agent.reviews()?;
    output.show(&Items { items: &items }, || lines_or(items.iter().map(summarise_review), "No reviews."))
}

pub fn withdraw(agent: &Agent, id: &str, reason: Option<&str>, output: Output) -> Result<()> {
    pin::unlock(agent)?;
    let captured = agent.withdraw(id, reason)?;
    output.show(&captured, || format!("Queued withdrawal {} as {}.", captured.seq, captured.id))
}

/// Keeps other people's text from passing for another line of the output.
fn one_line(text: &str) -> String {
    text.replace(['\r', '\n', '\t'], " ")
}

fn describe(capture: &CaptureDetail) -> String {
    let review = capture.review.as_ref();
    let rows = [
        ("Capture", Some(capture.id.to_string())),
        ("Kind", Some(capture.kind.to_string())),
        ("Captured", Some(capture.captured_at.to_string())),
        ("State", Some(capture.state.to_string())),
        ("", capture.explanation.map(String::from)),
        ("Values", (!capture.withdraws).then(|| capture.payload.get().into())),
        ("Attachments", (!capture.attachments.is_empty()).then(|| capture.attachments.join(", "))),
        (if capture.withdraws { "Withdraws" } else { "Amends" }, capture.amends.map(|id| id.to_string())),
        ("Reason", capture.reason.clone()),
        (
            if capture.withdrawn { "Withdrawn by" } else { "Amended by" },
            capture.amended_by.map(|id| id.to_string()),
        ),
        ("Review", review.map(describe_review)),
        ("Corrected to", review.and_then(|review| Some(review.corrected.as_ref()?.get().into()))),
    ];
    lines_or(
        rows.into_iter().filter_map(|(name, value)| Some(format!("{name:<15}{}", one_line(&value?)))),
        "",
    )
}

fn describe_review(review: &CaptureReview) -> String {
    let CaptureReview { state, by, at, comment, .. } = review;
    let verb = match state {
        ReviewState::SetAside => "set aside",
        ReviewState::Other => "reviewed",
        known => known.as_str(),
    };
    let by = if by.is_empty() { "the hub" } else { by };
    let comment = comment.as_ref().map(|comment| format!(": {comment}")).unwrap_or_default();
    format!("{verb} by {by} at {at}{comment}")
}

fn summarise(capture: &CaptureDetail) -> String {
    let CaptureDetail { id, state, captured_at, kind, .. } = capture;
    let values = match capture.amends {
        Some(original) if capture.withdraws => format!("withdraws {original}"),
        _ => capture.payload.get().into(),
    };
    let mark = match (capture.amended_by, &capture.review) {
        (Some(_), _) if capture.withdrawn => "  (withdrawn)".into(),
        (Some(_), _) => "  (amended)".into(),
        (None, Some(review)) => format!("  ({})", describe_review(review)),
        (None, None) => String::new(),
    };
    one_line(&format!("{id}  {:<10}  {captured_at}  {kind}  {values}{mark}", state.as_str()))
}

fn summarise_review(reviewed: &ReviewedCapture) -> String {
    let ReviewedCapture { id, kind, review, needs_action, .. } = reviewed;
    let mark = if *needs_action { "to correct" } else { "-" };
    one_line(&format!("{id}  {mark:<10}  {kind}  {}", describe_review(review)))
}
