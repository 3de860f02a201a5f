//! The pages, each with its forms.

mod access;
mod alerts;
mod app_roles;
mod app_tokens;
mod apps;
mod audit;
mod dashboard;
mod device_apps;
mod devices;
mod enrol;
mod expiring;
mod governance;
mod held;
mod import;
mod matrix;
mod notices;
mod org_chart;
mod organisation;
mod people;
mod person;
mod plants;
mod policies;
mod publish;
mod records;
mod requests;
mod reviews;
mod search;
mod security;
mod templates;
mod terms;
mod transfer;
mod unsent_mail;
mod webhooks;
mod why;

use axum::routing::{get, post};
use axum::{Json, Router};

use super::context::Console;
use super::refusal::{ConsoleResult, PageRefusal};
use crate::fronts::api::api;
use crate::fronts::end_session::SignedOut;
use crate::fronts::web::html::render;
use crate::fronts::web::hub_sign_in;
use crate::platform::error::OpError;
use crate::sign_in::sign_out::SignOut;

pub fn routes() -> Router {
    Router::new()
        .route("/console", get(dashboard::show))
        .route("/console/expiring", get(expiring::show))
        .route("/console/search", get(search::show))
        .route("/console/devices", get(devices::list))
        .route("/console/devices/{id}", get(devices::show).post(devices::act))
        .route("/console/enrol", get(enrol::show).post(enrol::act))
        .route("/console/operators", get(access::operators).post(access::act))
        .route("/console/held", get(held::list).post(held::decide))
        .route("/console/held/{id}", get(held::show).post(held::decide))
        .route("/console/held/{id}/attachments/{sha256}", get(held::download))
        .route("/console/held/{id}/pictures/{sha256}", get(held::picture))
        .merge(records::routes())
        .route("/console/alerts", get(alerts::list).post(alerts::acknowledge))
        .route("/console/alerts/channels", get(alerts::channels).post(alerts::change_channels))
        .route("/console/apps/{app}/webhooks", get(webhooks::list).post(webhooks::add))
        .route("/console/apps/{app}/webhooks/{id}", get(webhooks::show).post(webhooks::act))
        .route("/console/people", get(people::list).post(people::add))
        .route("/console/people/{id}", get(person::show).post(person::act))
        .route("/console/people/{id}/why", get(why::show).post(why::act))
        .route("/console/import", get(import::show).post(import::act))
        .route("/console/apps", get(apps::list).post(apps::add))
        .route("/console/apps/{app}", get(apps::show).post(apps::save))
        .route("/console/apps/{app}/people", get(access::of_app).post(access::act))
        .route("/console/apps/{app}/tokens", get(app_tokens::show).post(app_tokens::act))
        .route("/console/apps/{app}/roles", get(app_roles::show).post(app_roles::act))
        .route("/console/apps/{app}/policies", get(policies::show).post(policies::act))
        .route("/console/chart", get(org_chart::list))
        .route("/console/chart/publish", get(publish::show).post(publish::act))
        .route("/console/chart/position", get(org_chart::show).post(templates::act_for_position))
        .route("/console/groups", get(org_chart::groups))
        .route("/console/groups/{id}", get(org_chart::group).post(templates::act_for_group))
        .route("/console/requests", get(requests::list))
        .route("/console/requests/{id}", get(requests::show).post(requests::act))
        .route("/console/notices", get(notices::show))
        .route("/console/unsent-mail", get(unsent_mail::list))
        .route("/console/reviews", get(reviews::list).post(reviews::open))
        .route("/console/reviews/{id}", get(reviews::show).post(reviews::act))
        .route("/console/governance", get(governance::show).post(governance::act))
        .route("/console/security", get(security::show).post(security::act))
        .route("/console/organisation", get(organisation::show).post(organisation::act))
        .route("/console/admins", get(access::admins).post(access::act))
        .route("/console/audit", get(audit::list))
        .route("/console/audit/export", get(audit::export))
        .route("/console/audit/checkpoint", get(audit::checkpoint))
        .route("/console/tokens", get(app_tokens::for_the_hub).post(app_tokens::act_for_the_hub))
        .route("/console/matrix", get(matrix::show))
        .route("/console/plants", get(plants::list).post(plants::act))
        .route("/console/terms", get(terms::list).post(terms::publish))
        .route("/console/terms/{kind}/{version}", get(terms::show))
        .route("/console/openapi.json", get(async |c: Console| Json(api().document(&c.hub))))
        .route("/console/sign-out", post(sign_out))
        .fallback(async || PageRefusal::from(OpError::not_found("page")))
        .method_not_allowed_fallback(async || PageRefusal::from(OpError::not_found("page")))
}

/// Signs the whole browser out. Otherwise its hub sign-in would open the console again without asking.
async fn sign_out(c: Console) -> ConsoleResult {
    let sign_out = SignOut { origin: c.admin.origin.clone(), now: c.admin.now, how: "console" };
    let mut tx = c.hub.db.begin_exclusive().await?;
    sign_out.session(&mut tx, c.sid).await?;
    if let Some(browser) = c.browser {
        sign_out.browser(&mut tx, browser).await?;
    }
    tx.commit().await?;
    Ok(hub_sign_in::cookie(&c.hub).clear(render(&SignedOut::Console)))
}
