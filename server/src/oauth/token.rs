//! The token endpoint: what both grants share.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;

use super::clients::Credentials;
use super::dpop::Proof;
use super::error::TokenError;
use super::issue::Tokens;
use super::{code_grant, refresh_grant};
use crate::apps::App;
use crate::audit::Actor;
use crate::db::{DbResult, Tx, sql};
use crate::hub::Hub;
use crate::web::extract::{BODY_BYTES, parse_form, read_body};
use crate::web::origin::Origin;
use crate::web::problem::Problem;

#[derive(Deserialize)]
struct Form {
    grant_type: String,
    client_id: Option<String>,
    client_secret: Option<Secret>,
    code: Option<Secret>,
    redirect_uri: Option<String>,
    code_verifier: Option<Secret>,
    refresh_token: Option<Secret>,
    scope: Option<String>,
}

/// An authenticated client's request. Its transaction is rolled back unless a grant commits it.
pub struct Exchange<'a> {
    pub hub: &'a Hub,
    pub tx: Tx,
    pub app: App,
    pub proof: Option<Proof>,
    origin: Origin,
}

impl Exchange<'_> {
    pub async fn spend_proof(&mut self) -> Result<(), Problem> {
        match &self.proof {
            Some(proof) => proof.spend(&mut self.tx).await,
            None => Ok(()),
        }
    }

    pub async fn actor(&mut self, user: UserId) -> DbResult<Actor> {
        let org = match self.app.org_id {
            Some(org) => org,
            None => {
                sql!("SELECT org_id FROM users WHERE id = $1", user).one::<(OrgId,)>(&mut self.tx).await?.0
            }
        };
        Ok(Actor { org, user: Some(user), origin: self.origin.clone(), now: self.hub.now() })
    }

    /// A refusal still commits what it recorded and what it ended.
    pub async fn refuse<T>(self, error: TokenError) -> Result<T, TokenError> {
        self.tx.commit().await?;
        Err(error)
    }
}

pub async fn token(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    request: Request,
) -> Result<Json<Tokens>, TokenError> {
    let (request, body) = request.into_parts();
    let form: Form = parse_form(&read_body(body, BODY_BYTES).await?)
        .map_err(|cause| Problem::invalid(format!("The form is not valid: {cause}.")))?;
    if !["authorization_code", "refresh_token"].contains(&form.grant_type.as_str()) {
        return Err(TokenError::UnsupportedGrantType);
    }
    let app = Credentials::read(&request.headers, form.client_id, form.client_secret)?
        .authenticate(&mut hub.db.read())
        .await?;
    let proof =
        if app.on_devices() { Some(Proof::required(&hub, &request)?) } else { Proof::of(&hub, &request)? };
    let begin = async || DbResult::Ok(Exchange { hub: &hub, tx: hub.db.begin().await?, app, proof, origin });
    let missing = |name| Problem::invalid(format!("{name} is missing."));
    let tokens = if form.grant_type == "refresh_token" {
        let token = refresh_grant::read(&hub, &form.refresh_token.ok_or_else(|| missing("refresh_token"))?)?;
        refresh_grant::refresh(begin().await?, token, form.scope.as_deref()).await?
    } else {
        let (code, redirect_uri) = (
            form.code.ok_or_else(|| missing("code"))?,
            form.redirect_uri.ok_or_else(|| missing("redirect_uri"))?,
        );
        code_grant::redeem(begin().await?, &code, &redirect_uri, form.code_verifier.as_ref()).await?
    };
    Ok(Json(tokens))
}
