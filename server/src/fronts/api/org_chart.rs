//! Routes for the org chart.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::encoding::Digest;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::spreadsheets::Options;
use crate::base::text::Name;
use crate::directory::org_chart::Position;
use crate::directory::org_chart::browse::{self, Filter, InFull};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{Path, Query};
use crate::fronts::web::openapi::{Api, Notes, Output};
use crate::fronts::web::problem::Outcome;
use crate::fronts::web::token_callers::PeopleWriter;
use crate::fronts::web::upload::{self, File};
use crate::platform::authority::Auditor;
use crate::platform::paging::{Page, Paging};
use crate::workflows::org_chart::plan::Difference;
use crate::workflows::org_chart::publish::{self, Run};
use crate::workflows::org_chart::read::JSON_BYTES;

pub fn api() -> Api {
    Api::default()
        .post("/admin/chart", "Publish the whole org chart, as JSON, CSV or XLSX", post)
        .get("/admin/positions", "List or search positions", list)
        .get("/admin/positions/{id}", "Read a position, with its templates and its people", one)
}

/// Any other parameter is refused, or a misspelt `dry_run` would publish the chart.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Asked {
    /// Show the difference, and change nothing.
    #[serde(default)]
    dry_run: bool,
    /// A dry run's `version`. It is needed if many people would lose a role or their position.
    expect: Option<Digest>,
    encoding: Option<Name>,
    sheet: Option<Name>,
}

struct Answer(Difference, bool);

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let Self(difference, is_dry_run) = self;
        let refusal = upload::refusal("Nothing was published.", &difference.errors).filter(|_| !is_dry_run);
        refusal.unwrap_or_else(|| Json(difference).into_response())
    }
}

impl Output for Answer {
    fn describe(notes: &mut Notes<'_>) {
        Json::<Difference>::describe(notes);
    }
}

async fn post(
    State(hub): State<Arc<Hub>>,
    PeopleWriter(it): PeopleWriter,
    Query(asked): Query<Asked>,
    File(file): File<JSON_BYTES>,
) -> Outcome<Answer> {
    let Asked { dry_run, expect, encoding, sheet } = asked;
    let (run, options) = (
        if dry_run { Run::Preview } else { Run::Apply(expect) },
        Options { encoding, date_order: None, sheet },
    );
    Ok(Answer(publish::publish(&hub, &it, file, options, run).await?, dry_run))
}

async fn list(
    State(hub): State<Arc<Hub>>,
    reader: Auditor,
    paging: Paging,
    Query(filter): Query<Filter>,
) -> Outcome<Page<Position>> {
    browse::list(&mut hub.db.read(), &reader, &filter, &paging).await
}

async fn one(State(hub): State<Arc<Hub>>, reader: Auditor, Path(id): Path<Name>) -> Outcome<Json<InFull>> {
    browse::one(&mut hub.db.read(), &reader, &id).await.map(Json)
}
