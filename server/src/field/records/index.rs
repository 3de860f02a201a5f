//! Adds an app's delivered captures to Records, in the feed's order and a short step at a time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::ids::{AppId, OrgId, PlantId};
use fieldpass_protocol::time::Timestamp;
use tokio::time::Instant;

use super::answers::Answers;
use super::columns::{self, Seen, Types};
use super::thresholds::{self, Threshold};
use super::{SetId, VersionState, blocks, sources, versions, words};
use crate::access::apps::{self, App};
use crate::base::db::{Conn, DbResult, ROWS_AT_ONCE, Sql, Tx, sql};
use crate::base::heavy;
use crate::field::captures::retention;
use crate::field::captures::stored::{self, StoredCapture};
use crate::field::events::Feed;
use crate::field::forms::FormVersions;
use crate::field::state::FieldState;
use crate::platform::error::OpResult;

const CAPTURES_IN_A_STEP: u32 = 512;
/// A step ends early when it has about this many words and columns to write.
const ROWS_IN_A_STEP: usize = 4000;
const WORDS_AT_ONCE: usize = 128;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A feed that grows by this much between two looks is taking a phone's backlog, which goes first.
const BACKLOG_CAPTURES: i64 = 500;
/// Even so, the index waits no longer than this.
const LONGEST_DELAY: Duration = Duration::from_secs(10);

fn counter(app: &AppId) -> String {
    format!("indexed {app}")
}

/// The last position of the app's feed that Records has.
pub async fn indexed_to(conn: &mut Conn, app: &AppId) -> DbResult<i64> {
    conn.last_position(&counter(app)).await
}

/// Keeps every app's records up to date, and ready for charts. It never returns.
pub async fn follow_feeds(state: &FieldState) {
    let mut seen = HashMap::new();
    let mut caught_up_at = Instant::now();
    loop {
        let behind = apps_behind(&mut state.db.read()).await.unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot see whether Records is up to date; trying again");
            Vec::new()
        });
        let growth = |(app, delivered_to): &(App, i64)| delivered_to - seen.get(&app.id).unwrap_or(&0);
        let is_taking_backlog = behind.iter().any(|app| growth(app) >= BACKLOG_CAPTURES);
        seen.extend(behind.iter().map(|(app, delivered_to)| (app.id.clone(), *delivered_to)));
        if !is_taking_backlog || caught_up_at.elapsed() > LONGEST_DELAY {
            if has_more_after_a_turn(state, &behind).await {
                continue;
            }
            caught_up_at = Instant::now();
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn has_more_after_a_turn(state: &FieldState, behind: &[(App, i64)]) -> bool {
    let mut has_more = false;
    for (app, _) in behind {
        match catch_up(state, app, POLL_INTERVAL).await {
            Ok(left) => has_more |= left > 0,
            Err(error) => {
                tracing::warn!(%error, app = %app.id, "cannot add captures to Records; trying again")
            }
        }
    }
    match blocks::pack_finished(state).await {
        Ok(packed) => has_more |= packed > 0,
        Err(error) => tracing::warn!(%error, "cannot prepare records for charts; they will be slower"),
    }
    has_more
}

/// The apps with Records turned on whose feed is ahead of it, each with its feed's last position.
async fn apps_behind(conn: &mut Conn) -> DbResult<Vec<(App, i64)>> {
    let ids = sql!(
        r#"SELECT id, feed.value FROM apps JOIN counters feed ON feed.name = 'captures ' || id
           WHERE feed.value > COALESCE((SELECT value FROM counters WHERE name = 'indexed ' || id), 0)
             AND rules LIKE '%"records":{%'"#
    );
    let mut behind = Vec::new();
    for (id, delivered_to) in ids.all::<(AppId, i64)>(conn).await? {
        let app = apps::load(conn, &id).await?;
        behind.extend(app.records.is_some().then_some((app, delivered_to)));
    }
    Ok(behind)
}

/// Adds what has been delivered so far, or as much as `patience` allows. Returns how many captures are left.
pub async fn catch_up(state: &FieldState, app: &App, patience: Duration) -> OpResult<u64> {
    let deadline = Instant::now() + patience;
    let conn = &mut state.db.read();
    let delivered_to = conn.last_position(&Feed::Captures.counter(&app.id)).await?;
    loop {
        let left = (delivered_to - indexed_to(conn, &app.id).await?).max(0).unsigned_abs();
        if left == 0 || Instant::now() > deadline {
            return Ok(left);
        }
        let _turn = state.indexing.lock().await;
        heavy::run(step(state, app)).await?;
    }
}

/// A capture, with what Records takes from it.
struct Entry {
    capture: StoredCapture,
    position: i64,
    kind: String,
    form: String,
    versions: FormVersions,
    amendment: Option<Amendment>,
    has_files: bool,
    words: BTreeSet<String>,
    paths: Vec<(String, Types)>,
    crossed: Vec<Threshold>,
}

impl Entry {
    fn is_withdrawal(&self) -> bool {
        self.amendment.as_ref().is_some_and(|amendment| amendment.withdraws)
    }
}

async fn step(state: &FieldState, app: &App) -> OpResult<()> {
    let conn = &mut state.db.read();
    let from = indexed_to(conn, &app.id).await?;
    let delivered_to = conn.last_position(&Feed::Captures.counter(&app.id)).await?;
    if from >= delivered_to {
        return Ok(());
    }
    let entries = read_after(conn, &app.id, from).await?;
    // With none, all the rest have been erased.
    let to = entries.last().map_or(delivered_to, |last| last.position);
    state.storage.must_have_room_for_rows(entries.iter().map(|entry| entry.capture.size).sum())?;

    let mut tx = state.db.begin_bulk().await?;
    super::lock(&mut tx, &app.id).await?;
    // Another node may have done this step meanwhile.
    if indexed_to(&mut tx, &app.id).await? != from {
        return Ok(());
    }
    let mut by_org = BTreeMap::<OrgId, Vec<&Entry>>::new();
    for entry in &entries {
        by_org.entry(entry.capture.org_id).or_default().push(entry);
    }
    for (org, entries) in by_org {
        write(&mut tx, app, org, &entries, state.now()).await?;
    }
    tx.take_positions(&counter(&app.id), to - from).await?;
    tx.commit().await?;
    if entries.len() > ROWS_AT_ONCE {
        state.db.checkpoint_wal();
    }
    Ok(())
}

async fn read_after(conn: &mut Conn, app: &AppId, from: i64) -> OpResult<Vec<Entry>> {
    let from = from.max(retention::erased_to(conn, app).await?);
    let query = |select| {
        let query = Sql::new(select).push(" FROM captures WHERE app_id = ").value(app);
        query.push(" AND position > ").value(&from).push(" AND size > 0 ORDER BY position")
    };
    let captures = stored::page(conn, CAPTURES_IN_A_STEP, query).await?.captures;
    let thresholds = thresholds::of_app(conn, app).await?;
    let mut forms = HashMap::<(OrgId, String), FormVersions>::new();
    let mut entries = Vec::with_capacity(captures.len());
    let mut rows = 0;
    for capture in captures {
        if rows > ROWS_IN_A_STEP {
            break;
        }
        // A damaged capture must not keep later ones from Records. The feed reports it.
        let header = capture.parse().ok().map(|record| record.header);
        let answers = Answers::of(capture.payload());
        let kind = header.as_ref().map(|header| header.kind.to_string()).unwrap_or_default();
        let form = answers.form.clone().unwrap_or_else(|| kind.clone());
        let key = (capture.org_id, form.clone());
        if !forms.contains_key(&key) {
            forms.insert(key.clone(), FormVersions::of(conn, app, capture.org_id, &form).await?);
        }
        let versions = forms.get(&key).cloned().unwrap_or_default();
        let words = words::of_record(&answers, &versions);
        let paths = columns::paths_in(&answers);
        let crossed = thresholds
            .iter()
            .filter(|threshold| threshold.is_crossed_by(&capture, &form, &versions, &answers));
        let crossed = crossed.cloned().collect();
        let amendment = capture.amendment();
        rows += words.len() + paths.len() / 4;
        entries.push(Entry {
            position: capture.position.unwrap_or_default(),
            // An amendment may have the files of the version before it.
            has_files: amendment.is_some() || header.is_some_and(|header| !header.attachments.is_empty()),
            capture,
            kind,
            form,
            versions,
            amendment,
            words,
            paths,
            crossed,
        });
    }
    Ok(entries)
}

async fn write(tx: &mut Tx, app: &App, org: OrgId, entries: &[&Entry], now: Timestamp) -> DbResult<()> {
    let set = SetId::get_or_insert(tx, &app.id, org).await?;
    insert_rows(tx, set, entries).await?;
    insert_words(tx, set, entries).await?;
    sources::note(tx, set, &Vec::from_iter(entries.iter().map(|entry| &entry.capture))).await?;

    let mut by_form = BTreeMap::<&str, Vec<&Entry>>::new();
    for entry in entries.iter().filter(|entry| !entry.is_withdrawal()) {
        by_form.entry(&entry.form).or_default().push(entry);
    }
    for (form, entries) in by_form {
        let versions = entries.first().map(|first| first.versions.clone()).unwrap_or_default();
        let mut by_plant = BTreeMap::<&PlantId, Vec<Seen<'_>>>::new();
        for entry in &entries {
            let seen = Seen { position: entry.position, kind: &entry.kind, paths: &entry.paths };
            by_plant.entry(&entry.capture.plant_id).or_default().push(seen);
        }
        for (plant, seen) in by_plant {
            columns::note(tx, set, (form, plant), &versions, &seen).await?;
        }
        let changes = entries.iter().map(|entry| (entry.position, entry.capture.captured_at));
        blocks::note_changes(tx, set, form, &Vec::from_iter(changes)).await?;
    }

    let amendments = entries.iter().filter(|entry| entry.amendment.is_some()).map(|entry| entry.capture.id);
    // Only a capture that was released can come after its own amendment.
    let released = entries.iter().filter(|entry| {
        entry.capture.delivered_at() != entry.capture.received_at || entry.capture.reason.is_some()
    });
    let released: Vec<_> = released.map(|entry| entry.capture.id).collect();
    versions::link_new(tx, &app.id, org, amendments.collect(), &released, now).await?;

    for entry in entries {
        for threshold in &entry.crossed {
            thresholds::raise(tx, app, threshold, entry.capture.id, now).await?;
        }
    }
    Ok(())
}

/// Each goes in as a record of its own. [`versions`] then joins amendments to their originals.
async fn insert_rows(tx: &mut Tx, set: SetId, entries: &[&Entry]) -> DbResult<()> {
    for chunk in entries.chunks(ROWS_AT_ONCE) {
        let insert = sql!(
            "INSERT INTO records (set_id, position, id, kind, form, plant_id, operator_id, device_id, captured_at, received_at,
               delivered_at, size, has_files, amends, state, unlisted_at, words) VALUES ",
            set
        );
        let insert = insert.list(chunk, |insert, entry| {
            let capture = &entry.capture;
            (insert.push("($1").and(&entry.position))
                .and(&capture.id)
                .and(&entry.kind)
                .and(&entry.form)
                .and(&capture.plant_id)
                .and(&capture.owner())
                .and(&capture.device_id)
                .and(&capture.captured_at)
                .and(&capture.received_at)
                .and(&capture.delivered_at())
                .and(&capture.size)
                .and(&entry.has_files)
                .and(&entry.amendment.as_ref().map(|amendment| amendment.original.id))
                .and(&if entry.is_withdrawal() { VersionState::Withdrawal } else { VersionState::Current })
                .and(&entry.is_withdrawal().then_some(entry.position))
                .and(&words::joined(&entry.words))
                .push(")")
        });
        insert.run(tx).await?;
    }
    Ok(())
}

async fn insert_words(tx: &mut Tx, set: SetId, entries: &[&Entry]) -> DbResult<()> {
    let mut all: Vec<(&String, i64)> =
        entries.iter().flat_map(|entry| entry.words.iter().map(|word| (word, entry.position))).collect();
    all.sort_unstable();
    for chunk in all.chunks(WORDS_AT_ONCE) {
        let insert = sql!("INSERT INTO record_words (set_id, word, position) VALUES ", set);
        let insert = insert.list(chunk, |insert, (word, position)| {
            insert.push("($1").and(&word.as_bytes().to_vec()).and(position).push(")")
        });
        insert.run(tx).await?;
    }
    Ok(())
}
