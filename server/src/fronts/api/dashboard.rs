//! The route for the dashboard's figures.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;

use crate::fronts::hub::Hub;
use crate::fronts::web::openapi::Api;
use crate::platform::authority::Admin;
use crate::platform::error::OpResult;
use crate::workflows::dashboard::{self, Dashboard};

pub fn api() -> Api {
    Api::default().get("/admin/dashboard", "The dashboard's figures, as far as your roles go", read)
}

async fn read(State(hub): State<Arc<Hub>>, admin: Admin) -> OpResult<Json<Dashboard>> {
    dashboard::read(&hub.access, &admin).await.map(Json)
}
