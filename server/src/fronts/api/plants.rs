//! Admin routes for plants.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::PlantId;

use crate::directory::plants::{self, Plant, PlantChange};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::Created;
use crate::platform::authority::{ItAuthority, PlantAuthority};
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};
use crate::platform::version::Expected;
use crate::workflows::plant_deletion;

pub fn api() -> Api {
    Api::default()
        .get("/admin/plants", "List plants", list)
        .post("/admin/plants", "Add a plant", add)
        .put("/admin/plants/{plant}", "Rename a plant, or set its time zone", change)
        .delete("/admin/plants/{plant}", "Delete a plant that has no phones, roles or documents", delete)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    authority: PlantAuthority,
    paging: Paging,
) -> OpResult<Page<Plant>> {
    plants::list(&mut hub.db.read(), &authority, &paging).await
}

async fn add(
    State(hub): State<Arc<Hub>>,
    it: ItAuthority,
    JsonBody(plant): JsonBody<Plant>,
) -> OpResult<Created<Plant>> {
    plants::add(&hub.db, &it, plant).await.map(Created)
}

async fn change(
    State(hub): State<Arc<Hub>>,
    it: ItAuthority,
    Path(id): Path<PlantId>,
    JsonBody(change): JsonBody<PlantChange>,
) -> OpResult<Json<Plant>> {
    plants::change(&hub.db, &it, &id, change, Expected::Anything).await.map(Json)
}

async fn delete(
    State(hub): State<Arc<Hub>>,
    it: ItAuthority,
    Path(id): Path<PlantId>,
) -> OpResult<Json<Plant>> {
    plant_deletion::delete(&hub.db, &it, &id).await.map(Json)
}
