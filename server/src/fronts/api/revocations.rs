//! The route for an app's feed of revocations.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use fieldpass_protocol::ids::AppId;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::access::revocations::feed::{self, RevocationPage};
use crate::access::tokens::service_tokens::Service;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::Query;
use crate::fronts::web::openapi::Api;
use crate::platform::error::OpResult;
use crate::platform::paging::{FeedWait, Paging};

pub fn api() -> Api {
    Api::default().get("/revocations", "Follow the sign-ins whose tokens are to be refused", read)
}

/// A reader that names its app cannot follow another's feed by mistake, and so miss every revocation.
#[derive(Deserialize, JsonSchema)]
pub struct ExpectedApp {
    app: Option<AppId>,
}

async fn read(
    State(hub): State<Arc<Hub>>,
    service: Service,
    paging: Paging,
    Query(wait): Query<FeedWait>,
    Query(expected): Query<ExpectedApp>,
) -> OpResult<Json<RevocationPage>> {
    if let Some(app) = expected.app {
        service.must_be(&app)?;
    }
    feed::read(&hub, &service, &paging, &wait).await.map(Json)
}
