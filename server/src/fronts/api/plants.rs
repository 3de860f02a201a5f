//! Admin routes for plants.

use std::sync::Arc;

use axum::Json;
use fieldpass_protocol::ids::PlantId;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::text::Name;
use crate::directory::plants::{self, Plant};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path};
use crate::fronts::web::openapi::Api;
use crate::fronts::web::replies::Created;
use crate::platform::authority::{ItAuthority, PlantAuthority};
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewName {
    name: Name,
}

pub fn api() -> Api {
    type State = axum::extract::State<Arc<Hub>>;
    async fn get(hub: State, authority: PlantAuthority, paging: Paging) -> OpResult<Page<Plant>> {
        plants::list(&mut hub.db.read(), &authority, &paging).await
    }
    async fn post(hub: State, it: ItAuthority, JsonBody(plant): JsonBody<Plant>) -> OpResult<Created<Plant>> {
        plants::add(&hub.db, &it, plant).await.map(Created)
    }
    async fn put(
        hub: State,
        it: ItAuthority,
        Path(id): Path<PlantId>,
        JsonBody(NewName { name }): JsonBody<NewName>,
    ) -> OpResult<Json<Plant>> {
        plants::rename(&hub.db, &it, Plant { id, name }).await.map(Json)
    }
    Api::default().get("/admin/plants", "List plants", get).post("/admin/plants", "Add a plant", post).put(
        "/admin/plants/{plant}",
        "Rename a plant",
        put,
    )
}
