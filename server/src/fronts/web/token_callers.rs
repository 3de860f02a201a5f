//! Extractors for the routes that accept an API token as well as an admin's access token.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;

use super::extract::authorization;
use super::openapi::{Input, OperationDocs};
use crate::access::apps;
use crate::access::tokens::api_tokens::PREFIX;
use crate::access::tokens::api_tokens::using::{self, LiveApiToken};
use crate::base::request::{self, Quota};
use crate::directory::tier::Tier;
use crate::fronts::hub::Hub;
use crate::platform::authority::{Admin, Auditor, Authority, ItAuthority, forbidden};
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::{self, READ_AUDIT, READ_USERS, WRITE_USERS};
use crate::platform::origin::Origin;

/// A live token for the console that has one of `abilities`. It does not count as a use.
pub async fn owner_with(hub: &Hub, token: &str, abilities: &[&str]) -> OpResult<LiveApiToken> {
    let console = apps::load(&mut hub.db.read(), &hub_roles::console_id()).await?;
    let live = using::live(&hub.access, &console, &Secret::from(token)).await?;
    let live = live.ok_or_else(|| {
        OpError::new(
            Code::InvalidToken,
            "This route needs an API token for the console. That one is for another app, or is not live.",
        )
    })?;
    match live.abilities.iter().any(|ability| abilities.contains(&ability.as_str())) {
        true => Ok(live),
        false => Err(forbidden(format!("This token lacks the ability {}.", abilities.join(" or ")))),
    }
}

async fn authority<A: Authority + FromRequestParts<Arc<Hub>, Rejection = OpError>>(
    parts: &mut Parts,
    hub: &Arc<Hub>,
    abilities: &[&str],
) -> OpResult<A> {
    let Some((_, token)) = authorization(&parts.headers)
        .filter(|(scheme, token)| scheme == "bearer" && token.starts_with(PREFIX))
    else {
        return A::from_request_parts(parts, hub).await;
    };
    use_token(parts, hub, token, abilities).await?.0.to()
}

/// Counts a use of the token. Returns its owner's authority, and the most sensitive data that it may read.
pub async fn use_token(parts: &Parts, hub: &Hub, token: &str, abilities: &[&str]) -> OpResult<(Admin, Tier)> {
    let LiveApiToken { token, owner, .. } = owner_with(hub, token, abilities).await?;
    let quota = using::charge(&hub.access, &token).await?;
    request::report_token_quota(quota, token.expires_at.since(hub.now()));
    if let Some(refusal) = quota.and_then(Quota::refusal) {
        return Err(refusal);
    }
    Ok((Admin::new(&owner, Origin::of(parts, &hub.trusted_proxies), hub.now()).through(token.id), token.tier))
}

macro_rules! token_extractors {
    ($($name:ident($authority:ident): $abilities:expr;)+) => {$(
        pub struct $name(pub $authority);

        impl FromRequestParts<Arc<Hub>> for $name {
            type Rejection = OpError;

            async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> OpResult<Self> {
                authority(parts, hub, &$abilities).await.map(Self)
            }
        }

        impl Input for $name {
            fn describe(docs: &mut OperationDocs<'_>) {
                docs.needs(&["console", "api_token"], &format!("{}, or an API token with {}", $authority::WHO, $abilities.join(" or ")));
            }
        }
    )+};
}

token_extractors! {
    // Whoever keeps people up to date must be able to find them.
    PeopleReader(ItAuthority): [READ_USERS, WRITE_USERS];
    PeopleWriter(ItAuthority): [WRITE_USERS];
    LogReader(Auditor): [READ_AUDIT];
}
