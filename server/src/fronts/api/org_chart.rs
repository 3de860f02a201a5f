//! Routes for the org chart.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::encoding::Digest;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::access::positions::{self, PositionDetails};
use crate::base::spreadsheets::ReadOptions;
use crate::base::text::Name;
use crate::directory::org_chart::Position;
use crate::directory::org_chart::browse::{self, PositionFilter};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{Path, Query};
use crate::fronts::web::openapi::{Api, OperationDocs, Output};
use crate::fronts::web::token_callers::PeopleWriter;
use crate::fronts::web::upload::{self, UploadedFile};
use crate::platform::authority::Auditor;
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};
use crate::workflows::org_chart::plan::Difference;
use crate::workflows::org_chart::publish::{self, PublishMode};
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
struct PublishParameters {
    /// Show the difference, and change nothing.
    #[serde(default)]
    dry_run: bool,
    /// A dry run's `version`. It is needed if many people would lose a role or their position.
    expect: Option<Digest>,
    encoding: Option<Name>,
    sheet: Option<Name>,
}

struct PublishReply {
    difference: Difference,
    is_dry_run: bool,
}

impl IntoResponse for PublishReply {
    fn into_response(self) -> Response {
        let Self { difference, is_dry_run } = self;
        let refusal = upload::refusal("Nothing was published.", &difference.errors).filter(|_| !is_dry_run);
        refusal.unwrap_or_else(|| Json(difference).into_response())
    }
}

impl Output for PublishReply {
    fn describe(docs: &mut OperationDocs<'_>) {
        Json::<Difference>::describe(docs);
    }
}

async fn post(
    State(hub): State<Arc<Hub>>,
    PeopleWriter(it): PeopleWriter,
    Query(parameters): Query<PublishParameters>,
    UploadedFile(file): UploadedFile<JSON_BYTES>,
) -> OpResult<PublishReply> {
    let PublishParameters { dry_run, expect, encoding, sheet } = parameters;
    let mode = if dry_run { PublishMode::Preview } else { PublishMode::Apply(expect) };
    let options = ReadOptions { encoding, date_order: None, sheet };
    let difference = publish::publish(&hub, &it, file, options, mode).await?;
    Ok(PublishReply { difference, is_dry_run: dry_run })
}

async fn list(
    State(hub): State<Arc<Hub>>,
    reader: Auditor,
    paging: Paging,
    Query(filter): Query<PositionFilter>,
) -> OpResult<Page<Position>> {
    browse::list(&mut hub.db.read(), &reader, &filter, &paging).await
}

async fn one(
    State(hub): State<Arc<Hub>>,
    reader: Auditor,
    Path(id): Path<Name>,
) -> OpResult<Json<PositionDetails>> {
    positions::one(&mut hub.db.read(), &reader, &id).await.map(Json)
}
