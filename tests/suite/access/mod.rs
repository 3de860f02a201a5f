//! Who gets what: roles, the chart, SCIM, approvals, tokens, policies and governance. Each scenario runs on both databases.

mod api_tokens;
mod approvals;
mod bulk_changes;
mod chains;
mod chart;
mod chart_files;
mod governance;
mod mail;
mod overrides;
mod policies;
mod reviews;
mod roles;
mod scim;
mod scim_life;
mod service_tokens;
mod truthful;

use std::path::PathBuf;

use fieldpass_tests::http::{Call, Reply};

use crate::prelude::*;
use crate::staff::*;

/// A director, over a head and a crew at each plant. `OP2` leads the north crew.
fn chart() -> Value {
    json!({
        "positions": [
            { "id": "director", "title": "Director of operations" },
            { "id": "head-north", "title": "Plant Head, North", "parent": "director", "plant": "north" },
            { "id": "crew-north", "title": "Operator, North", "parent": "head-north", "plant": "north", "department": "Operations" },
            { "id": "head-south", "title": "Plant Head, South", "parent": "director", "plant": "south" },
            { "id": "crew-south", "title": "Operator, South", "parent": "head-south", "plant": "south" },
        ],
        "people": [
            { "email": OP1, "position": "crew-north" },
            { "email": OP2, "position": "head-north" },
            { "email": OP_SOUTH, "position": "crew-south" },
        ],
    })
}

/// [`chart`], with one person in another position or in none.
fn moved(email: &str, position: Option<&str>) -> Value {
    let mut chart = chart();
    let people = chart["people"].as_array_mut().unwrap();
    people.retain(|person| person["email"] != email);
    people.extend(position.map(|position| json!({ "email": email, "position": position })));
    chart
}

async fn publish(hub: &Site, chart: Value) -> Value {
    hub.post(IT, "/chart", chart).await.ok()
}

async fn template(hub: &Site, position: &str, app: &str, roles: Value) -> Reply {
    hub.put(
        IT,
        "/templates",
        json!({ "holder": "position", "holder_id": position, "app": app, "roles": roles }),
    )
    .await
}

/// A hub with [`chart`] and an app `work`, where the north crew are fitters and everyone else is a viewer.
async fn charted(db: Db) -> TestHub {
    let hub = staffed(db).await;
    let roles = json!({ "viewer": ["orders:read"], "fitter": ["orders:read", "orders:close"], "buyer": ["orders:raise"], "payer": ["orders:pay"] });
    hub.set_app("work", json!({ "roles": roles })).await.ok();
    publish(&hub, chart()).await;
    template(&hub, "director", "work", json!([{ "role": "viewer" }])).await.ok();
    template(&hub, "crew-north", "work", json!([{ "role": "fitter", "own": "plant" }])).await.ok();
    hub
}

/// A person's effective roles in an app, the primary one first, each as `role` or `role@plant`.
async fn roles_of(hub: &Site, email: &str, app: &str) -> Vec<String> {
    let held = hub.list(IT, &format!("/users/{}/grants", hub.user_id(email).await)).await;
    let in_words = |grant: &Value| {
        text(&grant["role"]) + &grant["plant"].as_str().map(|plant| format!("@{plant}")).unwrap_or_default()
    };
    held.iter().filter(|grant| grant["app"] == app).map(in_words).collect()
}

async fn why(hub: &Site, email: &str) -> Value {
    hub.get(IT, &format!("/users/{}/access", hub.user_id(email).await)).await.ok()
}

/// The titles, newest first.
async fn notices(hub: &Site, admin: &str) -> Vec<String> {
    column(&hub.list(admin, "/notices").await, "/title")
}

/// A call under `/me` by someone who is signed in to `app`.
async fn as_person(hub: &Site, app: &str, email: &str, method: Method, path: &str) -> Call {
    call(method, hub.at(&format!("/api/v1/me{path}")))
        .bearer(&text(&hub.sign_in(app, email, None).await["access_token"]))
}

async fn ask(hub: &Site, email: &str, asked: Value) -> Reply {
    let asked = with(json!({ "reason": "for the shutdown" }), asked);
    as_person(hub, &text(&asked["app"]), email, Method::POST, "/requests").await.json(&asked).send().await
}

async fn service_token(hub: &Site, app: &str) -> String {
    text(&hub.post(IT, &format!("/apps/{app}/service-tokens"), Value::Null).await.ok()["token"])
}
