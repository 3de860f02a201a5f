//! Plants: the sites that devices belong to and that grants are limited to.

use std::sync::Arc;

use axum::Json;
use fieldpass_protocol::ids::{OrgId, PlantId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::base::db::{Conn, DbResult, Tx, record, sql};
use crate::base::text::Name;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path};
use crate::fronts::web::openapi::{Api, Created};
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::authority::{It, PlantAuthority};
use crate::platform::paging::{Page, Paging};

record! {
    #[derive(Serialize, Deserialize, JsonSchema)]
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
    Ok(it.did(Event::PlantCreated).details(json!({ "after": plant })).record(tx).await?)
}

/// For a plant named in a request's body.
pub async fn require(conn: &mut Conn, org: OrgId, id: &PlantId) -> Outcome<()> {
    let found = sql!("SELECT id FROM plants WHERE org_id = $1 AND id = $2", org, *id)
        .optional::<(PlantId,)>(conn)
        .await?;
    found.map(drop).ok_or_else(|| Problem::invalid(format!("There is no plant {id}.")))
}

pub async fn of_org(conn: &mut Conn, org: OrgId) -> DbResult<Vec<Plant>> {
    sql!("SELECT id, name FROM plants WHERE org_id = $1 ORDER BY id", org).all(conn).await
}

pub async fn list(conn: &mut Conn, authority: &PlantAuthority, paging: &Paging) -> Outcome<Page<Plant>> {
    let query = sql!("SELECT id, name FROM plants WHERE org_id = $1", authority.org);
    let query = authority.limit_to_plants(query, " AND id").filter(" AND id > ", &paging.after::<PlantId>()?);
    Ok(paging.page(paging.order(query, "id").all(conn).await?, |plant: &Plant| plant.id.clone()))
}

pub async fn add(hub: &Hub, it: &It, plant: Plant) -> Outcome<Plant> {
    let mut tx = hub.db.begin().await?;
    create(&mut tx, it, &plant).await?;
    tx.commit().await?;
    Ok(plant)
}

pub async fn rename(hub: &Hub, it: &It, after: Plant) -> Outcome<Plant> {
    let mut tx = hub.db.begin_exclusive().await?;
    let before = of_org(&mut tx, it.org).await?.into_iter().find(|plant| plant.id == after.id);
    let before = before.ok_or_else(|| Problem::not_found("plant"))?;
    if before.name != after.name {
        sql!("UPDATE plants SET name = $3 WHERE org_id = $1 AND id = $2", it.org, after.id, after.name)
            .run(&mut tx)
            .await?;
        it.did(Event::PlantRenamed)
            .details(json!({ "before": before, "after": after }))
            .record(&mut tx)
            .await?;
        tx.commit().await?;
    }
    Ok(after)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewName {
    name: Name,
}

pub fn api() -> Api {
    type State = axum::extract::State<Arc<Hub>>;
    async fn get(hub: State, authority: PlantAuthority, paging: Paging) -> Outcome<Page<Plant>> {
        list(&mut hub.db.read(), &authority, &paging).await
    }
    async fn post(hub: State, it: It, JsonBody(plant): JsonBody<Plant>) -> Outcome<Created<Plant>> {
        add(&hub, &it, plant).await.map(Created)
    }
    async fn put(
        hub: State,
        it: It,
        Path(id): Path<PlantId>,
        JsonBody(NewName { name }): JsonBody<NewName>,
    ) -> Outcome<Json<Plant>> {
        rename(&hub, &it, Plant { id, name }).await.map(Json)
    }
    Api::default().get("/admin/plants", "List plants", get).post("/admin/plants", "Add a plant", post).put(
        "/admin/plants/{plant}",
        "Rename a plant",
        put,
    )
}
