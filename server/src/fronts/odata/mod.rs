//! An app's records over OData 4.0, for Excel and Power BI. It is read-only, and answers in JSON.

mod callers;
mod entities;
mod model;
mod query;

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use fieldpass_protocol::ids::AppId;
use serde_json::json;

use self::model::Model;
use self::query::Options;
use crate::field::records::selection::{RecordFilter, Selection};
use crate::fronts::hub::{Hub, Routes};
use crate::fronts::web::extract::Path;
use crate::platform::error::{OpError, OpResult};

const JSON: &str = "application/json; odata.metadata=minimal; charset=utf-8";

pub fn routes() -> Routes {
    let root = async |State(hub): State<Arc<Hub>>, Path(app): Path<AppId>, request: Request| {
        serve(&hub, &app, "", request.into_parts().0).await
    };
    let resource =
        async |State(hub): State<Arc<Hub>>, Path((app, path)): Path<(AppId, String)>, request: Request| {
            serve(&hub, &app, &path, request.into_parts().0).await
        };
    Routes::new()
        .route("/odata/{app}", get(root))
        .route("/odata/{app}/", get(root))
        .route("/odata/{app}/{*path}", get(resource))
}

async fn serve(hub: &Arc<Hub>, app: &AppId, path: &str, mut head: Parts) -> Response {
    let mut response = answer(hub, app, path, &mut head).await.unwrap_or_else(refusal);
    response.headers_mut().insert("odata-version", HeaderValue::from_static("4.0"));
    response
}

/// OData has its own form of error. The rest of the usual reply stays, since the hub's limits and log read it.
fn refusal(error: OpError) -> Response {
    let body = json!({ "error": { "code": error.code.to_string(), "message": error.detail } });
    let (mut head, _) = error.into_response().into_parts();
    head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if head.status == StatusCode::UNAUTHORIZED {
        head.headers.append(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static(r#"Basic realm="Fieldpass", charset="UTF-8""#),
        );
    }
    (head, Json(body)).into_response()
}

async fn answer(hub: &Arc<Hub>, app: &AppId, path: &str, head: &mut Parts) -> OpResult<Response> {
    let reader = callers::reader(hub, head, app).await?;
    let options = Options::parse(head.uri.query().unwrap_or_default())?;
    let selection = Selection::of(&hub.field, reader, RecordFilter::default()).await?;
    selection.must_be_whole()?;
    let conn = &mut hub.db.read();
    let model = Model::of(conn, &selection).await?;
    let root = format!("{}/odata/{app}", hub.issuer);
    let (media_type, body) = match path.trim_end_matches('/') {
        "" => (JSON, model.service_document(&root).to_string()),
        "$metadata" => ("application/xml; charset=utf-8", model.metadata()),
        path => {
            let name = path.split(['(', '/']).next().unwrap_or_default();
            let set = model.entity_set(name)?;
            let request = entities::Request::new(hub, &root, set, &selection, options)?;
            match path.get(name.len()..).unwrap_or_default() {
                "" | "()" => (JSON, request.page().await?),
                "/$count" => ("text/plain", request.count().await?.to_string()),
                key => (JSON, request.one(query::parse_key(key)?).await?),
            }
        }
    };
    Ok(([(header::CONTENT_TYPE, media_type)], body).into_response())
}
