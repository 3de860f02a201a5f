//! A hub with someone in each of its own roles.

use crate::prelude::*;

pub const NOBODY: &str = "00000000-0000-4000-8000-000000000000";
pub const IT_ADMIN: &str = "it.admin@example.com";
pub const APP_ADMIN: &str = "app.admin@example.com";
pub const AUDITOR: &str = "auditor@example.com";
pub const APPROVERS: [&str; 2] = [ICT, CHIEF];

/// The app admin runs `portal`.
pub async fn staffed(db: Db) -> TestHub {
    let hub = TestHub::start(db).await;
    for (email, role, app) in
        [(IT_ADMIN, "it_admin", None), (APP_ADMIN, "app_admin", Some("portal")), (AUDITOR, "auditor", None)]
    {
        hub.post(IT, "/grants", json!({ "email": email, "app": "console", "role": role, "for_app": app }))
            .await
            .ok();
    }
    hub
}

pub async fn console_token(hub: &Site, who: &str) -> String {
    text(&hub.sign_in("console", who, None).await["access_token"])
}
