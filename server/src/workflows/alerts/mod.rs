//! Tells each plant of its alerts. A burst makes one message, which goes to its Heads and its chat channels.

pub mod silent_phones;

use std::collections::BTreeMap;
use std::time::Duration;

use fieldpass_protocol::ids::{OrgId, PlantId};
use fieldpass_protocol::time::{MINUTE, Timestamp};

use crate::access::admins;
use crate::base::db::{Conn, DbResult, record, sql};
use crate::base::text::counted;
use crate::directory::plants;
use crate::field::alerts::{AlertKind, channels};
use crate::platform::audit::Actor;
use crate::platform::error::OpResult;
use crate::platform::messages::{self, Message};
use crate::platform::pages;
use crate::platform::state::Platform;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A burst is over when nothing has been raised for this long.
const QUIET: Duration = Duration::from_secs(5);
/// One that goes on is told of all the same.
const LONGEST_WAIT: Duration = MINUTE;
/// The least time between two messages to one plant. A crossed threshold waits less than the rest.
const URGENT_PAUSE: Duration = MINUTE;
const ROUTINE_PAUSE: Duration = MINUTE.saturating_mul(10);
/// How many of each kind a message names.
const NAMED: usize = 4;

record! {
    /// A plant's alerts that it has not been told of.
    struct Untold {
        org_id: OrgId,
        plant_id: PlantId,
        first_at: Timestamp,
        last_at: Timestamp,
        urgent: i64,
        told_at: Option<Timestamp>,
    }
}

impl Untold {
    fn is_due(&self, now: Timestamp) -> bool {
        // A time in the future is from a clock that was ahead, and must hold nothing up.
        let has_passed = |wait: Duration, since: Timestamp| now.since(since) >= wait || since > now + MINUTE;
        let pause = if self.urgent > 0 { URGENT_PAUSE } else { ROUTINE_PAUSE };
        (has_passed(QUIET, self.last_at) || has_passed(LONGEST_WAIT, self.first_at))
            && self.told_at.is_none_or(|told_at| has_passed(pause, told_at))
    }
}

/// It never returns.
pub async fn keep_telling(platform: &Platform) {
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        if let Err(error) = tell_due(platform).await {
            tracing::warn!(%error, "cannot tell plants of their alerts; trying again");
        }
    }
}

/// One plant's failure does not hold up another's message.
pub async fn tell_due(platform: &Platform) -> OpResult<()> {
    let untold = sql!(
        "SELECT org_id, plant_id, MIN(raised_at) AS first_at, MAX(raised_at) AS last_at,
           COUNT(CASE kind WHEN 'threshold' THEN 1 END) AS urgent,
           (SELECT MAX(told_at) FROM alerts told WHERE told.org_id = alerts.org_id AND told.plant_id = alerts.plant_id) AS told_at
         FROM alerts WHERE told_at IS NULL GROUP BY org_id, plant_id"
    );
    let mut result = Ok(());
    for plant in untold.all::<Untold>(&mut platform.db.read()).await? {
        if plant.is_due(platform.now()) {
            result = result.and(tell(platform, plant.org_id, &plant.plant_id).await);
        }
    }
    result
}

/// For each kind, its summaries, each with how many alerts have it.
type Burst = BTreeMap<AlertKind, BTreeMap<String, u64>>;

async fn tell(platform: &Platform, org: OrgId, plant: &PlantId) -> OpResult<()> {
    let actor = Actor::the_hub(org, platform.now());
    let mut tx = platform.db.begin().await?;
    // Of two nodes, only the first gets any rows.
    tx.lock(&format!("alerts {org} {plant}")).await?;
    let claim = sql!(
        "UPDATE alerts SET told_at = $3 WHERE org_id = $1 AND plant_id = $2 AND told_at IS NULL RETURNING kind, summary, acknowledged_at",
        org,
        *plant,
        actor.now
    );
    let mut burst = Burst::new();
    for (kind, summary, acknowledged_at) in
        claim.all::<(AlertKind, String, Option<Timestamp>)>(&mut tx).await?
    {
        if acknowledged_at.is_none() {
            *burst.entry(kind).or_default().entry(summary).or_default() += 1;
        }
    }
    if let Some(message) = compose(&mut tx, org, plant, burst).await? {
        let mut people = admins::of_plant(&mut tx, &actor, plant).await?;
        if people.is_empty() {
            people = admins::with_roles(&mut tx, &actor, admins::IT).await?;
        }
        messages::tell(&mut tx, &actor, &people, &message).await?;
        channels::queue(&mut tx, org, plant, &message, actor.now).await?;
    }
    Ok(tx.commit().await?)
}

async fn count_held(conn: &mut Conn, org: OrgId, plant: &PlantId) -> DbResult<u64> {
    let held = sql!(
        "SELECT COUNT(*) FROM captures WHERE position IS NULL AND org_id = $1 AND status = 'held' AND plant_id = $2",
        org,
        *plant
    );
    held.one(conn).await.map(|(count,)| count)
}

/// `None` if all of it has been dealt with meanwhile.
async fn compose(conn: &mut Conn, org: OrgId, plant: &PlantId, burst: Burst) -> OpResult<Option<Message>> {
    let mut parts = Vec::new();
    for (kind, summaries) in burst {
        let count = match kind {
            AlertKind::HeldWork => count_held(conn, org, plant).await?,
            _ => summaries.values().sum(),
        };
        parts.extend((count > 0).then(|| (kind, headline(kind, count), details(&summaries))));
    }
    let Some((kind, first, _)) = parts.first() else { return Ok(None) };
    let name = plants::require(conn, org, plant).await?.name;
    let more = if parts.len() > 1 { ", and more" } else { "" };
    let lines = parts.iter().map(|(_, headline, details)| format!("{headline}.{details}"));
    let link = match kind {
        AlertKind::Threshold => pages::ALERTS.into(),
        AlertKind::HeldWork => format!("/console/held?plant={plant}"),
        AlertKind::Rivals => format!("/console/records?plant={plant}&review=rivals"),
        AlertKind::SilentWithBacklog | AlertKind::LeaseEnding => format!("/console/devices?plant={plant}"),
    };
    Ok(Some(Message {
        title: format!("{name}: {first}{more}"),
        body: Vec::from_iter(lines).join("\n"),
        link,
    }))
}

fn headline(kind: AlertKind, count: u64) -> String {
    let (noun, state) = match kind {
        AlertKind::Threshold => ("answer", "past a threshold, to acknowledge"),
        AlertKind::HeldWork => ("capture", "held for review"),
        AlertKind::Rivals => ("record", "with two corrections to choose between"),
        AlertKind::SilentWithBacklog => ("phone", "silent for a day with work still to send"),
        AlertKind::LeaseEnding => ("phone", "about to stop working without a signal"),
    };
    format!("{} {state}", counted(count, noun))
}

fn details(summaries: &BTreeMap<String, u64>) -> String {
    let named = summaries.iter().filter(|(summary, _)| !summary.is_empty());
    let line = |(summary, count): (&String, &u64)| {
        let summary: String = summary.replace(char::is_control, " ").chars().take(150).collect();
        if *count == 1 { format!("\n- {summary}") } else { format!("\n- {summary} ({count} times)") }
    };
    let mut lines: String = named.take(NAMED).map(line).collect();
    if summaries.len() > NAMED {
        lines.push_str(&format!("\n- and {} more", summaries.len() - NAMED));
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::literal;

    #[test]
    fn a_plant_is_told_when_a_burst_is_over_and_not_too_often() {
        const NOW: i64 = 10_000;
        for (first, last, urgent, told, expected) in [
            (4, 4, 1, None, false),
            (20, 5, 0, None, true),
            (59, 1, 0, None, false),
            (60, 1, 0, None, true),
            (30, 30, 1, Some(59), false),
            (30, 30, 1, Some(60), true),
            (30, 30, 0, Some(599), false),
            (30, 30, 0, Some(600), true),
            (-9000, -9000, 0, Some(-9000), true),
        ] {
            let ago = |seconds| Timestamp::from_seconds(NOW - seconds);
            let untold = Untold {
                org_id: OrgId::from_bytes([1; 16]),
                plant_id: literal("north"),
                first_at: ago(first),
                last_at: ago(last),
                urgent,
                told_at: told.map(ago),
            };
            assert_eq!(untold.is_due(ago(0)), expected, "{first} {last} {urgent} {told:?}");
        }
    }
}
