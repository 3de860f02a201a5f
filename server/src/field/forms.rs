//! The forms that an app has published, as far as the hub needs them: labels, units, limits and choices.
//!
//! `docs/web.md` describes the format. A form that does not fit it is ignored here, and its answers show under their
//! own names.

use std::collections::BTreeMap;
use std::sync::Arc;

use fieldpass_protocol::ids::{AppId, OrgId};
use serde::Deserialize;
use serde_json::Number;

use crate::base::db::{Conn, DbResult, Tx, sql};

pub const COLLECTION: &str = "forms";
/// How many of a form's latest versions are read.
const MOST_VERSIONS: u32 = 50;

/// One string, or one for each language.
#[derive(Clone, Deserialize)]
#[serde(untagged)]
pub enum Label {
    Plain(String),
    Translated(BTreeMap<String, String>),
}

impl Label {
    /// In English if it has that, as the console is.
    pub fn text(&self) -> &str {
        match self {
            Self::Plain(text) => text,
            Self::Translated(all) => all.get("en").or(all.values().next()).map_or("", String::as_str),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FieldType {
    Number,
    Choice,
    Note,
    Photo,
    Location,
    #[serde(other)]
    Other,
}

#[derive(Clone, Deserialize)]
pub struct Choice {
    pub value: String,
    pub label: Label,
}

#[derive(Clone, Deserialize)]
pub struct Field {
    pub name: String,
    #[serde(rename = "type")]
    pub field_type: FieldType,
    pub label: Label,
    #[serde(default)]
    pub required: bool,
    pub unit: Option<String>,
    pub min: Option<f64>,
    pub max: Option<f64>,
    #[serde(default)]
    pub options: Vec<Choice>,
}

impl Field {
    pub fn allows(&self, number: f64) -> bool {
        self.min.is_none_or(|min| number >= min) && self.max.is_none_or(|max| number <= max)
    }

    pub fn choice(&self, value: &str) -> Option<&str> {
        self.options.iter().find(|option| option.value == value).map(|option| option.label.text())
    }
}

#[derive(Clone, Deserialize)]
pub struct Form {
    pub title: Label,
    version: Option<Number>,
    pub fields: Vec<Field>,
}

impl Form {
    fn version(&self) -> f64 {
        self.version.as_ref().and_then(Number::as_f64).unwrap_or(1.0)
    }
}

/// The versions of one form, newest first. It is empty for a form that was never published.
#[derive(Clone, Default)]
pub struct FormVersions(Vec<Arc<Form>>);

impl FormVersions {
    pub async fn of(conn: &mut Conn, app: &AppId, org: OrgId, key: &str) -> DbResult<Self> {
        let bodies = sql!(
            "SELECT body FROM form_versions WHERE app_id = $1 AND org_id = $2 AND key = $3 ORDER BY position DESC LIMIT $4",
            *app,
            org,
            key.to_owned(),
            MOST_VERSIONS
        );
        let bodies = bodies.all::<(String,)>(conn).await?;
        Ok(Self(bodies.iter().filter_map(|(body,)| serde_json::from_str(body).ok()).map(Arc::new).collect()))
    }

    /// Puts the version that a capture answered first, so that its labels are the ones that its author saw.
    #[must_use]
    pub fn preferring(mut self, version: Option<f64>) -> Self {
        self.0.sort_by_key(|form| Some(form.version()) != version);
        self
    }

    pub fn title(&self) -> Option<&str> {
        self.0.first().map(|form| form.title.text())
    }

    /// The fields of the first version.
    pub fn current_fields(&self) -> &[Field] {
        self.0.first().map_or(&[], |form| &form.fields)
    }

    /// The fields of every version, with the first version's first. A name may come several times.
    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        self.0.iter().flat_map(|form| &form.fields)
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields().find(|field| field.name == name)
    }

    /// An answer's unit in one version, or in the first if the hub does not have that one. Empty if it has none.
    pub fn unit(&self, name: &str, version: Option<f64>) -> &str {
        let own = self.0.iter().filter(|form| Some(form.version()) == version).flat_map(|form| &form.fields);
        let field = own.chain(self.fields()).find(|field| field.name == name);
        field.and_then(|field| field.unit.as_deref()).unwrap_or_default()
    }

    pub fn choice(&self, name: &str, value: &str) -> Option<&str> {
        self.fields().filter(|field| field.name == name).find_map(|field| field.choice(value))
    }
}

/// The keys of the app's forms.
pub async fn keys(conn: &mut Conn, app: &AppId, org: OrgId, limit: u32) -> DbResult<Vec<String>> {
    let query = sql!(
        "SELECT DISTINCT key FROM form_versions WHERE app_id = $1 AND org_id = $2 ORDER BY key LIMIT $3",
        *app,
        org,
        limit
    );
    Ok(query.all(conn).await?.into_iter().map(|(key,)| key).collect())
}

/// Keeps a form that is being published. It replaces an earlier one only if both have the same version.
pub async fn keep(
    tx: &mut Tx,
    app: &AppId,
    org: OrgId,
    key: &str,
    body: &str,
    position: i64,
) -> DbResult<()> {
    let Ok(form) = serde_json::from_str::<Form>(body) else { return Ok(()) };
    sql!(
        "INSERT INTO form_versions (app_id, org_id, key, version, position, body) VALUES ($1, $2, $3, $4, $5, $6)
         ON CONFLICT (app_id, org_id, key, version) DO UPDATE SET position = $5, body = $6",
        *app,
        org,
        key.to_owned(),
        format!("{:e}", form.version()),
        position,
        body.to_owned()
    )
    .run(tx)
    .await
    .map(drop)
}
