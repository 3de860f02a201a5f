//! Runs one command. Commands that need only a few lines are written here in full.

use fieldpass_agent_core::{Agent, Entry, Error, Result, Status};
use serde_json::json;

use crate::args::Command;
use crate::output::{Items, Output, counted, lines_or};
use crate::{capture, corrections, login, pin, sync};

pub async fn run(agent: &Agent, command: Command, operator: Option<String>, output: Output) -> Result<()> {
    match command {
        Command::Enroll { link } => {
            let device = agent.enroll(&link).await?;
            output
                .show(&json!({ "device_id": device }), || format!("Enrolled as device {device}. Next: login"))
        }
        Command::Login { finish: Some(url), .. } => login::finish(agent, &url, output).await,
        Command::Login { hint, begin: true, .. } => {
            login::begin(agent, hint.or(operator).as_deref(), output).await
        }
        Command::Login { hint, .. } => {
            login::through_browser(agent, hint.or(operator).as_deref(), output).await
        }
        Command::Capture { kind, attach, amends: Some(id), reason, .. } => {
            capture::amend(agent, &kind, &id, attach, reason.as_deref(), output)
        }
        Command::Capture { kind, attach, lines, .. } => capture::run(agent, &kind, attach, lines, output),
        Command::Withdraw { id, reason } => corrections::withdraw(agent, &id, reason.as_deref(), output),
        Command::Show { id } => corrections::show(agent, &id, output),
        Command::Recent { limit } => corrections::recent(agent, limit, output),
        Command::Reviews => corrections::reviews(agent, output),
        Command::Sync { watch: false } => sync::once(agent, output).await,
        Command::Sync { watch: true } => sync::watch(agent, output).await,
        Command::Status => {
            let status = agent.status()?;
            output.show(&status, || describe(&status))
        }
        Command::Queue { limit } => {
            let items = agent.captures(limit)?;
            output.show(&Items { items: &items }, || {
                lines_or(items.iter().map(describe_capture), "No captures on this device.")
            })
        }
        Command::Read { collection } => {
            pin::unlock(agent)?;
            let items = agent.read(&collection)?;
            let lines = items
                .iter()
                .map(|item| format!("{}\t{}", item.key, item.body.get().replace(['\r', '\n'], " ")));
            output.show(&Items { items: &items }, || lines_or(lines, "No documents in this collection."))
        }
        Command::May { action, resource, context } => {
            pin::unlock(agent)?;
            let decision = agent.may(&action, resource.as_bytes(), context.as_bytes())?;
            output.show(&decision, || if decision.allowed { "Yes." } else { "No." }.into())?;
            let refusal = Error::NotAllowed { state: agent.state()?, message: decision.message };
            if decision.allowed { Ok(()) } else { Err(refusal) }
        }
        Command::Token => {
            pin::unlock(agent)?;
            let token = agent.access_token().await?;
            output.show(&json!({ "access_token": token }), || token.expose().into())
        }
        Command::Headers { method, url, nonce } => {
            pin::unlock(agent)?;
            let headers = agent.headers(&method, &url, nonce.as_deref()).await?;
            let authorization = headers.authorization.expose();
            let dpop = &headers.dpop;
            output.show(&json!({ "Authorization": authorization, "DPoP": dpop }), || {
                format!("Authorization: {authorization}\nDPoP: {dpop}")
            })
        }
        Command::SetPin => pin::set(agent).and_then(|()| output.done("The PIN is set.")),
        Command::Lock => agent.lock().and_then(|()| output.done("Locked, for any operator who has a PIN.")),
        Command::Switch { email } => {
            let pin = pin::given(&agent.as_operator(&email))?;
            agent.switch_operator(&email, pin.as_ref().map(|pin| pin.expose()))?;
            output.done(&format!("{email} has the device."))
        }
        Command::Logout => agent.logout().and_then(|()| {
            output.done("Signed out. The next sync tells the hub, and sends any queued work.")
        }),
    }
}

fn describe(status: &Status) -> String {
    let device = status.device_id.zip(status.label.as_ref()).zip(status.plant.as_ref());
    let others: Vec<&str> = status
        .operators
        .iter()
        .map(|other| other.email.as_str())
        .filter(|email| Some(*email) != status.operator.as_deref())
        .collect();
    let rows = [
        ("State", Some(status.state.to_string())),
        ("", status.message.clone()),
        ("Device", device.map(|((id, label), plant)| format!("{label}, at {plant} ({id})"))),
        ("Operator", status.operator.clone()),
        ("Also signed in", (!others.is_empty()).then(|| others.join(", "))),
        ("To send", Some(counted(status.pending, "capture"))),
        ("Held", (status.held > 0).then(|| format!("{}; `queue` says why", counted(status.held, "capture")))),
        (
            "Stranded",
            (status.stranded > 0).then(|| {
                format!(
                    "{} from an enrolment that this hub does not know",
                    counted(status.stranded, "capture")
                )
            }),
        ),
        ("Last sync", status.device_id.map(|_| status.last_sync.map_or("never".into(), |at| at.to_string()))),
        (
            "Offline for",
            status.offline_seconds_left.map(|seconds| format!("up to {} more", describe_duration(seconds))),
        ),
    ];
    let losses = status.losses.iter().map(|loss| ("Damage", Some(format!("{}: {}", loss.at, loss.message))));
    lines_or(
        rows.into_iter().chain(losses).filter_map(|(name, value)| Some(format!("{name:<15}{}", value?))),
        "",
    )
}

fn describe_duration(seconds: u64) -> String {
    let days = seconds / 86_400;
    let hours = seconds / 3600 % 24;
    let minutes = seconds / 60 % 60;
    match (days, hours) {
        (0, 0) => counted(minutes, "minute"),
        (0, _) => format!("{} {}", counted(hours, "hour"), counted(minutes, "minute")),
        _ => format!("{} {}", counted(days, "day"), counted(hours, "hour")),
    }
}

fn describe_capture(entry: &Entry) -> String {
    let or_dash = |value: Option<String>| value.unwrap_or_else(|| "-".into());
    let at = or_dash(entry.captured_at.map(|at| at.to_string()));
    let kind = or_dash(entry.kind.as_ref().map(ToString::to_string));
    let line = format!(
        "{:>6}  {:<10}  {at}  {kind}  {}  {}",
        entry.seq,
        entry.state.as_str(),
        or_dash(entry.operator.clone()),
        entry.explanation.unwrap_or_default()
    );
    line.trim_end().into()
}
