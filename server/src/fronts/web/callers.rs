//! Who is calling a JSON route: a person, an admin, or an app's backend.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use fieldpass_protocol::ids::{AppId, OrgId};
use fieldpass_protocol::problem::Code;
use schemars::JsonSchema;
use serde::Deserialize;

use super::extract::{Query, authorization};
use super::openapi::{Input, OperationDocs};
use super::proofs;
use crate::access::apps;
use crate::access::tokens::api_tokens;
use crate::access::tokens::service_tokens::{self, Service};
use crate::fronts::hub::Hub;
use crate::platform::authority::{
    Admin, AppAuthority, Auditor, Authority, Grantor, ItAuthority, PlantAuthority, PossibleReader, Reviewer,
};
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles;
use crate::platform::limits::rates::{self, RateSubject};
use crate::platform::origin::Origin;
use crate::sign_in::oauth::bearer::{AccessToken, AccessTokenError, SignedIn};

/// Lets a handler take this kind of admin authority as an argument, checked from a console access token.
macro_rules! admin_extractor {
    ($name:ident) => {
        impl FromRequestParts<Arc<Hub>> for $name {
            type Rejection = OpError;

            async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> OpResult<Self> {
                let signed_in = authenticate(hub, parts, Some(&hub_roles::console_id())).await?;
                Admin::signed_in(hub, &signed_in, Origin::of(parts, &hub.trusted_proxies)).await?.to()
            }
        }

        impl Input for $name {
            fn describe(docs: &mut OperationDocs<'_>) {
                docs.needs(&["console"], Self::WHO);
            }
        }
    };
}

admin_extractor!(Admin);
admin_extractor!(ItAuthority);
admin_extractor!(PlantAuthority);
admin_extractor!(AppAuthority);
admin_extractor!(Grantor);
admin_extractor!(Reviewer);
admin_extractor!(Auditor);
admin_extractor!(PossibleReader);

#[derive(Deserialize, JsonSchema)]
struct ActingOrg {
    /// For an app that other organisations use: the one that this is about. The default is the app's own.
    org: Option<OrgId>,
}

impl Input for Service {
    fn describe(docs: &mut OperationDocs<'_>) {
        docs.needs(&["service"], "the app's service token");
        Query::<ActingOrg>::describe(docs);
    }
}

impl FromRequestParts<Arc<Hub>> for Service {
    type Rejection = OpError;

    async fn from_request_parts(parts: &mut Parts, hub: &Arc<Hub>) -> OpResult<Self> {
        let Some((_, token)) = authorization(&parts.headers).filter(|(scheme, _)| scheme == "bearer") else {
            return Err(OpError::new(
                Code::AuthenticationRequired,
                "Send the app's service token as a Bearer token.",
            ));
        };
        let service = Self::authenticate(&hub.access, token).await?;
        let Query(ActingOrg { org: Some(org_id) }) = Query::from_request_parts(parts, hub).await? else {
            return Ok(service);
        };
        service.acting_in(&mut hub.db.read(), org_id).await
    }
}

/// Says why an API token or a service token does not open a route that needs a person.
async fn must_not_be_a_systems_token(hub: &Hub, token: &str) -> OpResult<()> {
    const NEEDED: &str = "This route needs a person's access token";
    if token.starts_with(service_tokens::PREFIX) {
        return Err(OpError::new(Code::InvalidToken, format!("{NEEDED}, and that is a service token.")));
    } else if !token.starts_with(api_tokens::PREFIX) {
        return Ok(());
    }
    let console = apps::load(&mut hub.db.read(), &hub_roles::console_id()).await?;
    let code = match api_tokens::using::live(&hub.access, &console, &token.into()).await? {
        Some(_) => Code::InsufficientPermissions,
        None => Code::InvalidToken,
    };
    Err(OpError::new(code, format!("{NEEDED}. No API token can open it, whatever its abilities.")))
}

/// The caller of one of the hub's own routes, with a token for `audience` or for any app.
pub async fn authenticate(hub: &Hub, request: &Parts, audience: Option<&AppId>) -> OpResult<SignedIn> {
    let credentials =
        authorization(&request.headers).filter(|(scheme, _)| scheme == "bearer" || scheme == "dpop");
    let (scheme, text) = credentials.ok_or_else(|| {
        let app = audience.map_or("your app", AppId::as_str);
        OpError::new(
            Code::AuthenticationRequired,
            format!("Send an access token for {app} in the Authorization header."),
        )
    })?;
    must_not_be_a_systems_token(hub, text).await?;
    let token = AccessToken::read(hub, text).await??;
    if let Some(audience) = audience.filter(|audience| token.aud != **audience) {
        let issuer = hub.issuer.to_string();
        return Err(AccessTokenError::WrongAudience { issuer, audience: audience.clone() }.into());
    }
    let signed_in = token.signed_in(hub).await??;
    match (token.cnf, scheme == "dpop") {
        (None, false) => {}
        (None, true) => return Err(AccessTokenError::NotBound.into()),
        (Some(_), false) => return Err(AccessTokenError::NeedsProof.into()),
        (Some(bound), true) => {
            let proof = proofs::required(hub, request)?;
            proof.must_name(text)?;
            if proof.jkt != bound.jkt {
                return Err(AccessTokenError::WrongKey.into());
            }
            let mut tx = hub.db.begin_grouped().await?;
            proof.spend(&mut tx).await?;
            tx.commit().await?;
        }
    }
    rates::take(&hub.rates, RateSubject::SignedIn(token.sid)).await.map(|()| signed_in)
}
