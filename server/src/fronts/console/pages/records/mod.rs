//! Records: the list, the chart, exports, thresholds, and each record's own page.

mod amend;
mod chart;
mod export;
mod list;
mod record;
mod thresholds;

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use fieldpass_protocol::ids::{AppId, CaptureId};

use crate::field::forms::FormVersions;
use crate::field::records::columns;
use crate::field::records::readers::Reader;
use crate::field::records::selection::{Moment, RecordFilter, Selection};
use crate::field::records::sources::{self, SourceList};
use crate::fronts::console::answers;
use crate::fronts::console::context::Console;
use crate::fronts::web::html::render;
use crate::platform::authority::PossibleReader;
use crate::platform::error::OpResult;

const HOME: &str = "/console/records";
/// The query's parameters that stay from one tab to the next.
const FILTERS: [&str; 10] =
    ["plant", "form", "kind", "operator_id", "device_id", "from", "to", "q", "review", "history"];

pub fn routes() -> Router {
    Router::new()
        .route(HOME, get(list::show))
        .route("/console/records/chart", get(chart::show))
        .route("/console/records/export", get(export::show))
        .route("/console/records/export/file", get(export::download))
        .route("/console/records/thresholds", get(thresholds::show).post(thresholds::act))
        .route("/console/records/{id}", get(record::show).post(record::act))
        .route("/console/records/{id}/amend", get(amend::show).post(amend::save))
        .route("/console/records/{id}/attachments/{sha256}", get(record::download))
        .route("/console/records/{id}/pictures/{sha256}", get(record::picture))
}

#[derive(Template)]
#[template(path = "console/records/none.html")]
struct NoRecordsPage {
    c: Console,
}

/// The app, and the filters that the page's address has.
fn kept_filters(c: &Console, app: &AppId) -> Vec<(String, String)> {
    let filters = c.query.pairs().filter(|(name, value)| FILTERS.contains(name) && !value.is_empty());
    [("app", app.as_str())]
        .into_iter()
        .chain(filters)
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

fn link_to(tab: &str, query: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    format!(
        "{HOME}{tab}?{}",
        url::form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish()
    )
}

/// What every tab has: the app, the filter, and the filter's choices.
struct Frame {
    readers: Vec<Reader>,
    selection: Selection,
    /// Each key and title, the most recently used first.
    forms: Vec<(String, String)>,
    operators: SourceList,
    phones: SourceList,
    query: Vec<(String, String)>,
}

impl Frame {
    /// Gives a page to show instead if the admin may read no app's records.
    async fn of(c: &Console, filter: RecordFilter) -> OpResult<Result<Self, Response>> {
        let readers = Reader::all(&c.hub, &*c.to::<PossibleReader>()?).await?;
        let reader = match (&filter.app, readers.first()) {
            (Some(app), _) => Reader::of(&c.hub, &c.admin, app).await?,
            (None, Some(first)) => first.clone(),
            (None, None) => return Ok(Err(render(&NoRecordsPage { c: c.clone() }))),
        };
        let selection = Selection::of(&c.hub.field, reader, filter).await?;
        let app = &selection.reader.app.id;
        let conn = &mut c.hub.db.read();
        let mut keys = columns::all_forms(conn, &selection).await?;
        keys.extend(
            selection.filter.form.iter().map(ToString::to_string).find(|chosen| !keys.contains(chosen)),
        );
        let mut forms = Vec::new();
        for key in keys {
            let title = answers::title(&FormVersions::of(conn, app, c.admin.org, &key).await?, &key);
            forms.push((key, title));
        }
        Ok(Ok(Self {
            query: kept_filters(c, app),
            operators: sources::operators(conn, &selection).await?,
            phones: sources::phones(conn, &selection).await?,
            readers,
            selection,
            forms,
        }))
    }

    /// A link to a tab with this filter, and some parameters changed. An empty value removes one.
    fn link(&self, tab: &str, changes: &[(&str, &str)]) -> String {
        let kept = self.query.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let kept = kept.filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        let pairs = kept.chain(changes.iter().copied().filter(|(_, value)| !value.is_empty()));
        link_to(tab, pairs)
    }

    fn tab(&self, tab: &str) -> String {
        self.link(tab, &[])
    }

    /// It carries the filter, so that the record's page can lead back to the same list.
    fn record_link(&self, id: &CaptureId) -> String {
        if self.is_filtered() { self.tab(&format!("/{id}")) } else { format!("{HOME}/{id}") }
    }

    fn is_filtered(&self) -> bool {
        self.query.len() > 1
    }

    /// Whether a filter is set that is behind "More filters".
    fn has_more_filters(&self) -> bool {
        let is_shown = |(name, value): &(String, String)| {
            ["app", "plant", "form", "q"].contains(&name.as_str())
                || ["today", "yesterday"].contains(&value.as_str())
        };
        !self.query.iter().all(is_shown)
    }

    /// For a date field, which cannot say "yesterday".
    fn date(&self, moment: &Option<Moment>) -> String {
        let reader = &self.selection.reader;
        let zone = self.selection.plants().next().map(|plant| plant.time_zone.clone()).unwrap_or_default();
        moment.map(|moment| moment.day(&zone, reader.admin.now).to_string()).unwrap_or_default()
    }

    /// Each label, first day and last day.
    fn periods(&self) -> [(&'static str, String, &'static str); 4] {
        let now = self.selection.reader.admin.now;
        let days_ago = |days| self.date(&Some(Moment::Time(now - fieldpass_protocol::time::DAY * days)));
        [
            ("Today", "today".into(), "today"),
            ("Yesterday", "yesterday".into(), "yesterday"),
            ("30 days", days_ago(29), ""),
            ("A year", days_ago(364), ""),
        ]
    }

    /// The filter's form, or else the one with the newest record.
    fn form_key(&self) -> Option<String> {
        self.selection.form.clone().or_else(|| self.forms.first().map(|(key, _)| key.clone()))
    }

    fn form_title<'a>(&'a self, key: &'a str) -> &'a str {
        self.forms.iter().find(|(known, _)| known == key).map_or(key, |(_, title)| title)
    }
}

/// Returns from the page if there is no frame.
macro_rules! frame {
    ($c:expr, $filter:expr) => {
        match super::Frame::of($c, $filter).await? {
            Ok(frame) => frame,
            Err(page) => return Ok(page),
        }
    };
}
use frame;
