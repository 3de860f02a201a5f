//! Running the hub: roles, records, the audit log, imports and the console. Each scenario runs on both databases.

mod audit;
mod audit_chain;
mod audit_reading;
mod console;
mod files;
mod import;
mod openapi;
mod records;
mod roles;

use fieldpass_tests::http::Reply;

use crate::prelude::*;

const NOBODY: &str = "00000000-0000-4000-8000-000000000000";
const IT_ADMIN: &str = "it.admin@example.com";
const APP_ADMIN: &str = "app.admin@example.com";
const AUDITOR: &str = "auditor@example.com";
const APPROVERS: [&str; 2] = ["ict@example.com", "gceo@example.com"];

/// A hub with someone in each of its roles. The app admin runs `portal`.
async fn staffed(db: Db) -> TestHub {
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

async fn console_token(hub: &Site, who: &str) -> String {
    text(&hub.sign_in("console", who, None).await["access_token"])
}

async fn import(hub: &Site, token: &str, query: &str, file: impl Into<Vec<u8>>) -> Reply {
    post(hub.at(&format!("/api/v1/admin/imports/users?{query}"))).bearer(token).body(file).send().await
}
