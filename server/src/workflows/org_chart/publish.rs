//! Publishes an org chart: all of it or none, and safe to repeat.

use fieldpass_protocol::encoding::Digest;
use serde_json::json;

use super::plan::{self, ChartPlan, Difference};
use super::read::{self, ChartLookups, OrgChart};
use crate::access::change_tracker::ChangeTracker;
use crate::access::{admins, granting, policies};
use crate::base::db::{DbResult, ExclusiveTx, IDS_AT_ONCE, ROWS_AT_ONCE, sql};
use crate::base::spreadsheets::ReadOptions;
use crate::base::spreadsheets::cells::Choices;
use crate::base::text::{counted, search_key};
use crate::directory::{people, plants};
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::messages::Message;
use crate::platform::state::Platform;

/// An org chart may have been cut short if it takes a role or a position from more people than this, and from more
/// than a fifth of those with a position.
const FEW_LOSING: usize = 10;
const MAX_NAMED: usize = 50;

#[derive(Clone, Copy)]
pub enum PublishMode {
    Preview,
    /// With the version of a preview, if there was one.
    Apply(Option<Digest>),
}

pub async fn publish(
    platform: &Platform,
    it: &ItAuthority,
    file: Vec<u8>,
    options: ReadOptions,
    mode: PublishMode,
) -> OpResult<Difference> {
    let plants = plants::of_org(&mut platform.db.read(), it.org).await?;
    let lookups = ChartLookups {
        plants: Choices::new(plants.into_iter().map(|plant| (plant.id, plant.name.to_string()))),
        providers: Choices::new(platform.providers.names()),
    };
    let read = tokio::task::spawn_blocking(move || {
        let mut sent = read::read(&file, &options)
            .unwrap_or_else(|fault| read::ChartFile { errors: vec![fault], ..Default::default() });
        (OrgChart::of(&sent.lines, &lookups, &mut sent.errors), sent.errors, sent.warnings)
    });
    let (chart, errors, warnings) = read.await.map_err(OpError::internal)?;
    let mut difference = Difference { errors, warnings: warnings.clone(), ..Difference::default() };
    if !difference.errors.is_empty() {
        return Ok(difference.shortened());
    }
    // Compare on a snapshot first. Usually nothing has changed, and then no writer has to wait.
    let plan =
        plan::make(&platform.providers, &mut platform.db.snapshot().await?, it, &chart, &mut difference)
            .await?;
    let PublishMode::Apply(expected) = mode else { return Ok(difference.shortened()) };
    it.must_have_stepped_up()?;
    if !difference.errors.is_empty() || plan.is_empty() {
        return Ok(Difference { applied: difference.errors.is_empty(), ..difference }.shortened());
    }
    drop((plan, difference));

    granting::close_all_lapsed(platform).await?;
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    let mut difference = Difference { warnings, ..Difference::default() };
    let plan = plan::make(&platform.providers, &mut tx, it, &chart, &mut difference).await?;
    if expected.is_some() && expected != difference.version {
        return Err(OpError::conflict(
            "Nothing was published: the difference is no longer the one that was previewed. Preview it again.",
        ));
    } else if expected.is_none() && plan.people_losing > FEW_LOSING.max(plan.had_positions / 5) {
        let people = counted(plan.people_losing, "person");
        return Err(OpError::conflict(format!(
            "Nothing was published: {people} would lose a role or their position. If that is meant, do a dry run and send its version as expect."
        )));
    }
    people::insert(&mut tx, it, &plan.registered).await?;
    let tracker = ChangeTracker::begin(&mut tx, &plan.affected, it.now).await?;
    write(&mut tx, it, &plan).await?;
    it.did(Event::ChartPublished)
        .details(json!({ "summary": difference.summary, "version": difference.version }))
        .record(&mut tx)
        .await?;
    policies::renew_leases(&mut tx, it, Some(&plan.affected)).await?;
    if !plan.unplaced.is_empty() {
        let names: Vec<String> = plan.unplaced.iter().take(MAX_NAMED).map(ToString::to_string).collect();
        let message = Message {
            title: format!("{} left without a position", counted(plan.unplaced.len(), "person")),
            body: format!(
                "They have lost what their positions gave, and keep any other roles. Off-board those who have left. {}{}",
                names.join(", "),
                if plan.unplaced.len() > MAX_NAMED { ", and more." } else { "." }
            ),
            link: "/console/people?unplaced=true".into(),
        };
        admins::tell(&mut tx, it, admins::IT, &message).await?;
    }
    tracker.apply_and_journal(&platform.journal, &mut tx, it, "a chart was published").await?;
    tx.commit().await?;
    Ok(Difference { applied: true, ..difference }.shortened())
}

async fn write(tx: &mut ExclusiveTx, it: &ItAuthority, plan: &ChartPlan) -> DbResult<()> {
    let replaced: Vec<String> =
        plan.saved.iter().map(|position| position.id.clone()).chain(plan.removed.iter().cloned()).collect();
    for ids in replaced.chunks(IDS_AT_ONCE) {
        sql!("DELETE FROM positions WHERE org_id = $1 AND id", it.org).within(ids).run(tx).await?;
    }
    for batch in plan.saved.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO positions (org_id, id, title, search_key, department, parent_id, plant_id, project, country, lineage, lineage_end) VALUES ",
            it.org
        );
        let insert = insert.list(batch, |insert, position| {
            let words = search_key(&format!(
                "{} {} {}",
                position.id,
                position.title,
                position.department.as_deref().unwrap_or_default()
            ));
            // 0x0B is the byte after a line feed, so every lineage below this position sorts before `end`.
            let end = [position.lineage.trim_end_matches('\n').as_bytes(), &[0x0B]].concat();
            let insert = insert
                .push("($1")
                .and(&position.id)
                .and(&position.title)
                .and(&words)
                .and(&position.department)
                .and(&position.parent_id);
            let insert =
                insert.and(&position.place.plant).and(&position.place.project).and(&position.place.country);
            insert.and(&position.lineage.as_bytes().to_vec()).and(&end).push(")")
        });
        insert.run(tx).await?;
    }
    for batch in plan.placed.chunks(ROWS_AT_ONCE) {
        sql!("WITH placed (who, place, term) AS (VALUES ")
            .list(batch, |update, user| update.push("(").value(&user.id).and(&user.position_id).and(&user.inherits_until).push(")"))
            .push(") UPDATE users SET position_id = place, inherits_until = term FROM placed WHERE users.id = who")
            .run(tx)
            .await?;
    }
    Ok(())
}
