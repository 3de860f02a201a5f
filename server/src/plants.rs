//! Plants: the sites that devices belong to and that grants are limited to.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use fieldpass_protocol::ids::{OrgId, PlantId};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::authority::{It, PlantAuthority};
use crate::audit::Event;
use crate::db::{Conn, Tx, record, sql};
use crate::hub::Hub;
use crate::text::Name;
use crate::web::extract::JsonBody;
use crate::web::paging::{Page, Paging};
use crate::web::problem::{Outcome, Problem};
use crate::web::router::Routes;

record! {
    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Plant {
        pub id: PlantId,
        pub name: Name,
    }
}

pub async fn create(tx: &mut Tx, it: &It, plant: &Plant) -> Outcome<()> {
    let insert = sql!(
        "INSERT INTO plants (org_id, id, name) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
        it.org,
        plant.id,
        plant.name
    );
    if insert.run(tx).await? == 0 {
        return Err(Problem::conflict(format!("The plant {} already exists.", plant.id)));
    }
    Ok(it.did(Event::PlantCreated).details(json!(plant)).record(tx).await?)
}

/// For a plant named in a request's body.
pub async fn require(conn: &mut Conn, org: OrgId, id: &PlantId) -> Outcome<()> {
    let found = sql!("SELECT id FROM plants WHERE org_id = $1 AND id = $2", org, *id)
        .optional::<(PlantId,)>(conn)
        .await?;
    found.map(drop).ok_or_else(|| Problem::invalid(format!("There is no plant {id}.")))
}

pub fn routes() -> Routes {
    Routes::new().route("/api/v1/admin/plants", get(list).post(add))
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    paging: Paging,
) -> Outcome<Page<Plant>> {
    let query = sql!("SELECT id, name FROM plants WHERE org_id = $1", authority.org);
    let query = authority.limit(query, " AND id").filter(" AND id > ", &paging.after::<PlantId>()?);
    Ok(paging
        .page(paging.order(query, "id").all(&mut hub.db.read()).await?, |plant: &Plant| plant.id.clone()))
}

async fn add(
    State(hub): State<Arc<Hub>>,
    it: It,
    JsonBody(plant): JsonBody<Plant>,
) -> Outcome<(StatusCode, axum::Json<Plant>)> {
    let mut tx = hub.db.begin().await?;
    create(&mut tx, &it, &plant).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, axum::Json(plant)))
}
