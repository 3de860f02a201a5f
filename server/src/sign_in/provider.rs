//! The steps at the provider: going there, and coming back.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use fieldpass_protocol::ids::ProviderId;
use serde::{Deserialize, Serialize};

use super::finish;
use super::flow::{Flow, Step};
use crate::hub::Hub;
use crate::providers::{Challenge, LoginOptions, Provider, ProviderError};
use crate::web::extract::Path;
use crate::web::html::{ErrorPage, PageForm, PageResult, redirect};
use crate::web::origin::Origin;
use crate::web::problem::Problem;

/// Its ticket is the `state` that the provider hands back.
#[derive(Serialize, Deserialize)]
struct AtProvider {
    flow: Flow,
    provider: ProviderId,
    challenge: Challenge,
}

impl Step for AtProvider {
    const NAME: &'static str = "at the provider";

    fn flow(&self) -> &Flow {
        &self.flow
    }
}

#[derive(Deserialize)]
pub struct Choice {
    ticket: String,
}

pub async fn chosen(
    State(hub): State<Arc<Hub>>,
    Path(id): Path<ProviderId>,
    PageForm(choice): PageForm<Choice>,
) -> PageResult {
    send_to(&hub, named(&hub, &id)?, Flow::from_ticket(&hub, &choice.ticket)?).await
}

pub async fn send_to(hub: &Hub, provider: &Provider, mut flow: Flow) -> PageResult {
    let hint = flow.hint.take();
    let options = LoginOptions { hint: hint.as_deref(), ask_again: flow.ask_again };
    let step =
        AtProvider { flow, provider: provider.id.clone(), challenge: Challenge::new(&options, hub.now()) };
    let url = provider.login_url(step.ticket(hub), &step.challenge, &options, hub.now()).await;
    Ok(step.flow.tie_to_browser(hub, redirect(&url.map_err(|error| unreachable(provider, &error))?)))
}

#[derive(Deserialize)]
pub struct Reply {
    state: String,
    code: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
}

pub async fn callback(
    State(hub): State<Arc<Hub>>,
    Path(id): Path<ProviderId>,
    origin: Origin,
    headers: HeaderMap,
    PageForm(reply): PageForm<Reply>,
) -> PageResult {
    let AtProvider { flow, provider: sent_to, challenge } =
        AtProvider::from_browser(&hub, &reply.state, &headers)?;
    if sent_to != id {
        return Err(ErrorPage::bad_request("invalid_state", "This sign-in was sent to another provider."));
    }
    let provider = named(&hub, &id)?;
    let Some(code) = reply.code else {
        // Anyone can write these words, so they go to the hub's log and not onto its pages.
        tracing::info!(provider = %id, error = ?reply.error, description = ?reply.error_description, "sign-in ended at the provider");
        let message = format!(
            "Sign-in with {} was cancelled or refused there. Try again, or ask IT.",
            provider.settings.name
        );
        return finish::refuse(&hub, &flow, "provider_declined", message).await;
    };
    match provider.redeem(code, &challenge, hub.now()).await {
        Ok(identity) => finish::arrive(&hub, flow, provider, &identity, origin).await,
        Err(ProviderError::Refused(cause)) => {
            finish::reject_provider(&hub, &flow, provider, &cause, origin).await
        }
        Err(error) => Err(unreachable(provider, &error)),
    }
}

fn named<'a>(hub: &'a Hub, id: &ProviderId) -> Result<&'a Provider, Problem> {
    hub.providers.get(id).ok_or_else(|| Problem::not_found("provider"))
}

fn unreachable(provider: &Provider, error: &ProviderError) -> ErrorPage {
    tracing::error!(provider = %provider.id, %error, "cannot use the provider");
    ErrorPage {
        status: StatusCode::BAD_GATEWAY,
        code: "provider_unavailable".into(),
        message: format!(
            "The hub cannot reach {} just now. Try again in a few minutes.",
            provider.settings.name
        ),
        back: None,
    }
}
