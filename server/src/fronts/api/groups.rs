//! The route that lists groups.

use std::sync::Arc;

use axum::extract::State;

use crate::directory::groups::{self, Group, GroupFilter};
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::Query;
use crate::fronts::web::openapi::Api;
use crate::platform::authority::Auditor;
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};

pub fn api() -> Api {
    Api::default().get("/admin/groups", "List the groups that SCIM has sent", list)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    reader: Auditor,
    paging: Paging,
    Query(filter): Query<GroupFilter>,
) -> OpResult<Page<Group>> {
    groups::list(&mut hub.db.read(), &reader, &filter, &paging).await
}
