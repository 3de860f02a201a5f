//! The limits that a plant sets on answers. A record that crosses one raises an alert.

use fieldpass_protocol::ids::{AppId, CaptureId, OrgId, PlantId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use serde::Serialize;
use serde_json::json;

use super::RecordRow;
use super::answers::{Answers, Value};
use super::columns::FormColumns;
use super::readers::Reader;
use super::selection::Selection;
use crate::access::apps::App;
use crate::base::db::{Conn, Db, DbResult, Tx, hub_id, record, sql, word_column};
use crate::base::text::Name;
use crate::directory::tier::Tier;
use crate::field::alerts::{self, AlertKind, NewAlert};
use crate::field::captures::stored::StoredCapture;
use crate::field::events::Feed;
use crate::field::forms::FormVersions;
use crate::platform::audit::Event;
use crate::platform::error::{OpError, OpResult};

const MOST_AT_A_PLANT: u64 = 100;

hub_id!(ThresholdId, "a threshold's id");

words! {
    pub enum Comparison {
        Above = "above",
        Below = "below",
        Is = "is",
    }
}
word_column!(Comparison);

record! {
    #[derive(Clone, Serialize)]
    pub struct Threshold {
        pub id: ThresholdId,
        #[serde(skip)]
        org_id: OrgId,
        #[serde(rename = "plant")]
        pub plant_id: PlantId,
        pub form: String,
        answer: String,
        comparison: Comparison,
        value: String,
        /// It applies only to versions of the form that have this unit.
        unit: String,
        /// Unless it is empty, it applies only where this answer is `only_value`.
        only_answer: String,
        only_value: String,
        /// In the form's own words, such as "Plant reading: Pressure is above 800 kPa".
        #[serde(skip)]
        pub summary: String,
        #[serde(skip)]
        from_position: i64,
    }
}

impl Comparison {
    fn holds(self, answer: &Value<'_>, limit: &str) -> bool {
        match (self, answer.number().zip(limit.parse::<f64>().ok())) {
            (Self::Above, Some((answer, limit))) => answer > limit,
            (Self::Below, Some((answer, limit))) => answer < limit,
            (Self::Is, Some((answer, limit))) => answer == limit,
            (Self::Is, None) => answer.text() == limit,
            (Self::Above | Self::Below, None) => false,
        }
    }
}

impl Threshold {
    pub fn is_crossed_by(
        &self,
        capture: &StoredCapture,
        form: &str,
        versions: &FormVersions,
        answers: &Answers<'_>,
    ) -> bool {
        let holds = |path: &str, comparison: Comparison, limit: &str| {
            let mut values =
                answers.all().filter(|answer| answer.path == path).flat_map(|answer| answer.value.each());
            values.any(|value| comparison.holds(&value, limit))
        };
        (self.org_id, &self.plant_id, self.form.as_str()) == (capture.org_id, &capture.plant_id, form)
            && capture.position > Some(self.from_position)
            && versions.unit(&self.answer, answers.version_number()) == self.unit
            && (self.only_answer.is_empty() || holds(&self.only_answer, Comparison::Is, &self.only_value))
            && holds(&self.answer, self.comparison, &self.value)
    }
}

pub async fn of_app(conn: &mut Conn, app: &AppId) -> DbResult<Vec<Threshold>> {
    sql!("SELECT * FROM thresholds WHERE app_id = $1", *app).all(conn).await
}

/// Raises one alert for a record, however many of its versions cross the threshold.
pub async fn raise(
    tx: &mut Tx,
    app: &App,
    threshold: &Threshold,
    capture: CaptureId,
    now: Timestamp,
) -> DbResult<()> {
    let Some(row) = RecordRow::find(tx, capture).await? else { return Ok(()) };
    let alert = NewAlert {
        org: threshold.org_id,
        plant: &threshold.plant_id,
        app: &app.id,
        kind: AlertKind::Threshold,
        subject: format!("{} {}", threshold.id, row.family.unwrap_or(row.position)),
        // Email, chat and the list of alerts reach people who may not read such an app's records.
        summary: match app.tier >= Tier::Confidential {
            true => format!("An answer in {} crossed a threshold", app.name),
            false => threshold.summary.clone(),
        },
        capture: Some(capture),
    };
    alerts::raise(tx, alert, now).await
}

pub async fn list(conn: &mut Conn, reader: &Reader) -> DbResult<Vec<Threshold>> {
    let all = sql!(
        "SELECT * FROM thresholds WHERE app_id = $1 AND org_id = $2 ORDER BY summary, plant_id",
        reader.app.id,
        reader.admin.org
    );
    let mut all: Vec<Threshold> = all.all(conn).await?;
    all.retain(|threshold| reader.reads(&threshold.plant_id));
    Ok(all)
}

pub struct NewThreshold {
    pub plant: PlantId,
    pub form: String,
    pub answer: String,
    pub comparison: Comparison,
    pub value: Name,
    /// Another answer and one of its choices, such as an asset, to which it is limited.
    pub only_for: Option<(String, String)>,
}

impl NewThreshold {
    /// Checks it against the form, and says it in the form's words.
    fn summary(&self, form: &FormColumns) -> OpResult<String> {
        let column =
            form.column(&self.answer).ok_or_else(|| OpError::invalid("The form has no such answer."))?;
        let value = self.value.as_str();
        let is_number = value.parse().is_ok_and(f64::is_finite);
        let limit = match (self.comparison, form.versions.choice(&self.answer, value)) {
            (Comparison::Is, Some(label)) => format!("“{label}”"),
            (Comparison::Is, None) if column.is_choice() && column.field.is_none() => format!("“{value}”"),
            (Comparison::Is, None) if !column.is_numeric() => {
                return Err(OpError::invalid(format!("{} has no choice {value}.", column.label())));
            }
            _ if !column.is_numeric() => {
                return Err(OpError::invalid(format!("{} is not a number.", column.label())));
            }
            _ if !is_number => {
                return Err(OpError::invalid("The limit must be a number, such as 800 or 12.5."));
            }
            (Comparison::Is, None) => format!("{value} {}", column.unit().unwrap_or_default()),
            (comparison, _) => format!("{comparison} {value} {}", column.unit().unwrap_or_default()),
        };
        let label = column.label().trim_end();
        let verb = if label.ends_with('?') { "" } else { " is" };
        let title = match &self.only_for {
            None => form.title().to_owned(),
            Some((answer, choice)) => {
                let choice = form.versions.choice(answer, choice);
                format!(
                    "{}, {}",
                    form.title(),
                    choice.ok_or_else(|| OpError::invalid("The form has no such choice."))?
                )
            }
        };
        let summary = format!("{title}: {label}{verb} {}", limit.trim_end());
        Ok(summary.chars().filter(|c| !c.is_control()).take(300).collect())
    }
}

/// It applies to what is delivered from now on.
pub async fn add(db: &Db, selection: &Selection, new: NewThreshold) -> OpResult<Threshold> {
    let reader = &selection.reader;
    let (app, org) = (&reader.app.id, reader.admin.org);
    reader.must_review(&new.plant)?;
    let form = FormColumns::of(&mut db.read(), selection, &new.form).await?;
    let summary = new.summary(&form)?;
    let unit = form.versions.unit(&new.answer, None).to_owned();
    let (only_answer, only_value) = new.only_for.unwrap_or_default();
    let mut tx = db.begin_in(org).await?;
    let count = sql!(
        "SELECT COUNT(*) FROM thresholds WHERE app_id = $1 AND org_id = $2 AND plant_id = $3",
        *app,
        org,
        new.plant
    );
    if count.one::<(u64,)>(&mut tx).await?.0 >= MOST_AT_A_PLANT {
        return Err(OpError::conflict(format!(
            "A plant can have at most {MOST_AT_A_PLANT} thresholds in one app."
        )));
    }
    let delivered_to = tx.last_position(&Feed::Captures.counter(app)).await?;
    let insert = sql!(
        "INSERT INTO thresholds (id, org_id, plant_id, app_id, form, answer, comparison, value, unit, only_answer, only_value,
           summary, from_position) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13) ON CONFLICT DO NOTHING RETURNING *",
        ThresholdId::generate(reader.admin.now),
        org,
        new.plant,
        *app,
        new.form,
        new.answer,
        new.comparison,
        new.value,
        unit,
        only_answer,
        only_value,
        summary,
        delivered_to
    );
    let threshold: Option<Threshold> = insert.optional(&mut tx).await?;
    let threshold = threshold.ok_or_else(|| OpError::conflict("The plant has that threshold already."))?;
    reader
        .admin
        .did(Event::ThresholdCreated)
        .app(app)
        .details(json!({ "after": threshold }))
        .record(&mut tx)
        .await?;
    tx.commit().await?;
    Ok(threshold)
}

pub async fn delete(db: &Db, reader: &Reader, id: ThresholdId) -> OpResult<()> {
    let mut tx = db.begin_in(reader.admin.org).await?;
    let threshold = list(&mut tx, reader).await?.into_iter().find(|threshold| threshold.id == id);
    let threshold = threshold.ok_or_else(|| OpError::not_found("threshold"))?;
    reader.must_review(&threshold.plant_id)?;
    sql!("DELETE FROM thresholds WHERE id = $1", id).run(&mut tx).await?;
    let entry = reader.admin.did(Event::ThresholdDeleted).app(&reader.app.id);
    entry.details(json!({ "before": threshold })).record(&mut tx).await?;
    Ok(tx.commit().await?)
}

#[cfg(test)]
mod tests {
    use super::Comparison::{Above, Below, Is};
    use super::*;

    #[test]
    fn numbers_are_compared_as_numbers_and_anything_else_as_text() {
        for (answer, comparison, limit, expected) in [
            (Value::Number("800.1"), Above, "800", true),
            (Value::Number("800"), Above, "800", false),
            (Value::Number("9"), Below, "10", true),
            (Value::Number("10.0"), Is, "10", true),
            (Value::Text("900".into()), Above, "800", false),
            (Value::Text("high".into()), Is, "high", true),
            (Value::Text("High".into()), Is, "high", false),
            (Value::Bool(true), Is, "true", true),
        ] {
            assert_eq!(comparison.holds(&answer, limit), expected, "{answer:?} {comparison} {limit}");
        }
    }
}
