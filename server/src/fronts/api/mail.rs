//! The admin route for email that has not gone.

use std::sync::Arc;

use axum::extract::State;

use crate::fronts::hub::Hub;
use crate::fronts::web::extract::Query;
use crate::fronts::web::openapi::Api;
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};
use crate::workflows::notice_delivery::unsent_mail::{self, UnsentMail, UnsentMailFilter};

pub fn api() -> Api {
    Api::default().get("/admin/unsent-mail", "List email that has not been sent, newest first", list)
}

async fn list(
    State(hub): State<Arc<Hub>>,
    it: ItAuthority,
    Query(filter): Query<UnsentMailFilter>,
    paging: Paging,
) -> OpResult<Page<UnsentMail>> {
    unsent_mail::list(&mut hub.db.read(), &it, &filter, &paging).await
}
