//! Joins each amendment to the capture that it amends, and keeps track of which versions are current.
//!
//! A version that nothing amends is *open*. A record with two open versions has rivals: both are kept and listed until
//! a reviewer chooses one. Every function here needs the app's records to be [locked](super::lock).

use fieldpass_protocol::ids::{AppId, CaptureId, OrgId};
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::time::Timestamp;

use super::{RecordRow, VersionState, blocks};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, Tx, sql};
use crate::field::alerts::{self, AlertKind, NewAlert};
use crate::field::documents::review_notes;

/// `amendments` and `released` have just been added. An earlier amendment may name one of the second.
pub async fn link_new(
    tx: &mut Tx,
    app: &AppId,
    org: OrgId,
    mut amendments: Vec<CaptureId>,
    released: &[CaptureId],
    now: Timestamp,
) -> DbResult<()> {
    for originals in released.chunks(IDS_AT_ONCE) {
        let waiting = sql!("SELECT id FROM records WHERE amends IS NOT NULL AND amends").within(originals);
        for (id,) in waiting.all(tx).await? {
            if !amendments.contains(&id) {
                amendments.push(id);
            }
        }
    }
    for id in amendments {
        let Some(amendment) = RecordRow::find(tx, id).await? else { continue };
        let Some(original) = original_of(tx, &amendment).await? else { continue };
        let has_rival = link(tx, &original, &amendment).await?;
        if original.review == Some(ReviewState::Returned) {
            review_notes::take_back(tx, app, org, &[original.id], now).await?;
        }
        if has_rival {
            let alert = NewAlert {
                org,
                plant: &amendment.plant_id,
                app,
                kind: AlertKind::Rivals,
                subject: id.to_string(),
                summary: String::new(),
                capture: Some(id),
            };
            alerts::raise(tx, alert, now).await?;
        }
    }
    Ok(())
}

/// A reviewer can release an amendment that names any capture at all. It counts only within its own plant and kind.
pub async fn original_of(conn: &mut Conn, amendment: &RecordRow) -> DbResult<Option<RecordRow>> {
    let Some(id) = amendment.amends else { return Ok(None) };
    let is_alike = |original: &RecordRow| {
        (original.set_id, &original.plant_id, &original.kind)
            == (amendment.set_id, &amendment.plant_id, &amendment.kind)
    };
    Ok(RecordRow::find(conn, id).await?.filter(is_alike))
}

/// Returns whether the record now has rivals.
async fn link(tx: &mut Tx, original: &RecordRow, amendment: &RecordRow) -> DbResult<bool> {
    let set = original.set_id;
    let family = original.family.unwrap_or(original.position);
    sql!(
        "UPDATE records SET family = $3, state = $4, has_rival = FALSE, unlisted_at = COALESCE(unlisted_at, $5)
         WHERE set_id = $1 AND position = $2",
        set,
        original.position,
        family,
        VersionState::Amended,
        original.position.max(amendment.position)
    )
    .run(tx)
    .await?;
    blocks::note_changes(tx, set, &original.form, &[(original.position, original.captured_at)]).await?;

    let update = sql!(
        "UPDATE records SET family = $2, captured_at = $3, operator_id = $4, device_id = $5,
           form = CASE state WHEN 'withdrawal' THEN $6 ELSE form END WHERE set_id = $1",
        set,
        family,
        original.captured_at,
        original.operator_id,
        original.device_id,
        original.form
    );
    let update = match amendment.family {
        Some(own) => update.push(" AND family = ").value(&own),
        None => update.push(" AND position = ").value(&amendment.position),
    };
    for (form, position) in update.push(" RETURNING form, position").all::<(String, i64)>(tx).await? {
        blocks::note_changes(tx, set, &form, &[(position, original.captured_at)]).await?;
    }

    let open = sql!(
        "SELECT position FROM records WHERE set_id = $1 AND family = $2 AND state IN ('current', 'withdrawal') LIMIT 2",
        set,
        family
    );
    let has_rival = open.all::<(i64,)>(tx).await?.len() > 1;
    if has_rival {
        sql!(
            "UPDATE records SET has_rival = TRUE
             WHERE set_id = $1 AND family = $2 AND state IN ('current', 'withdrawal') AND has_rival = FALSE",
            set,
            family
        )
        .run(tx)
        .await?;
    }
    Ok(has_rival)
}

/// Makes `chosen` its record's only open version, as of the feed position `as_of`. Returns the others.
pub async fn choose(tx: &mut Tx, chosen: &RecordRow, as_of: i64) -> DbResult<Vec<RecordRow>> {
    if !chosen.has_rival {
        return Ok(Vec::new());
    }
    let set = chosen.set_id;
    sql!("UPDATE records SET has_rival = FALSE WHERE set_id = $1 AND position = $2", set, chosen.position)
        .run(tx)
        .await?;
    let others = sql!(
        "UPDATE records SET state = $4, review = $5, has_rival = FALSE, unlisted_at = COALESCE(unlisted_at, $6)
         WHERE set_id = $1 AND family = $2 AND state IN ('current', 'withdrawal') AND position <> $3 RETURNING *",
        set,
        chosen.family,
        chosen.position,
        VersionState::SetAside,
        ReviewState::SetAside,
        as_of
    );
    let others: Vec<RecordRow> = others.all(tx).await?;
    for other in &others {
        blocks::note_changes(tx, set, &other.form, &[(other.position, other.captured_at)]).await?;
    }
    Ok(others)
}
