//! The token endpoint: what the grants share.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::ids::{OrgId, SessionId, UserId};
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::clients::{self, InBody};
use super::dpop::Proof;
use super::error::TokenError;
use super::issue::Tokens;
use super::{client_grant, code_grant, refresh_grant};
use crate::apps::App;
use crate::audit::Actor;
use crate::db::{DbResult, Tx, sql};
use crate::hub::Hub;
use crate::keys::{SigningKey, jwt_key};
use crate::limits::overload;
use crate::limits::rates::{self, Caller};
use crate::web::extract::{BODY_BYTES, parse_form, parse_json, read_body};
use crate::web::origin::Origin;
use crate::web::problem::{Outcome, Problem};

#[derive(Deserialize)]
struct Form {
    grant_type: String,
    #[serde(flatten)]
    client: InBody,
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
    pub key: Arc<SigningKey>,
    pub origin: Origin,
}

impl<'a> Exchange<'a> {
    async fn begin(
        hub: &'a Hub,
        app: App,
        request: &Parts,
        origin: Origin,
        refreshing: Option<SessionId>,
    ) -> Outcome<Self> {
        let proof =
            if app.on_devices() { Some(Proof::required(hub, request)?) } else { Proof::of(hub, request)? };
        if let Some(sid) = refreshing {
            rates::take(hub, Caller::Refreshing(sid, proof.as_ref().map(|proof| proof.jkt))).await?;
        }
        let key = jwt_key(hub, app.signing_alg).await?;
        Ok(Self { hub, tx: hub.db.begin_grouped().await?, app, proof, key, origin })
    }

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
    let (request, form): (_, Form) = read_form(request).await?;
    let grant = match form.grant_type.as_str() {
        "authorization_code" | "refresh_token" | "client_credentials" => form.grant_type.as_str(),
        _ => return Err(TokenError::UnsupportedGrantType),
    };
    if !form.client.is_the_console() {
        overload::must_have_room(&hub)?;
    }
    let app = clients::authenticate(&hub, &request.headers, form.client).await?;
    let begin = async |refreshing| Exchange::begin(&hub, app, &request, origin, refreshing).await;
    let missing = |name| Problem::invalid(format!("{name} is missing."));
    let scope = form.scope.as_deref();
    Ok(Json(match grant {
        "refresh_token" => {
            let token =
                refresh_grant::read(&hub, &form.refresh_token.ok_or_else(|| missing("refresh_token"))?)?;
            refresh_grant::refresh(begin(Some(token.session)).await?, token, scope).await?
        }
        "authorization_code" => {
            let code = form.code.ok_or_else(|| missing("code"))?;
            let redirect_uri = form.redirect_uri.ok_or_else(|| missing("redirect_uri"))?;
            code_grant::redeem(begin(None).await?, &code, &redirect_uri, form.code_verifier.as_ref()).await?
        }
        _ => client_grant::issue(begin(None).await?, scope).await?,
    }))
}

/// The refresh grant for apps with no OAuth library: JSON in, and a problem for an error.
pub async fn refresh(State(hub): State<Arc<Hub>>, origin: Origin, request: Request) -> Response {
    #[derive(Deserialize)]
    struct Asked {
        refresh_token: Secret,
        #[serde(flatten)]
        client: InBody,
    }
    let refresh = async {
        let (request, body) = request.into_parts();
        let asked: Asked = parse_json(&read_body(body, BODY_BYTES).await?)?;
        let app = clients::authenticate_backend(&hub, &request.headers, asked.client).await?.app;
        let token = refresh_grant::read(&hub, &asked.refresh_token)?;
        refresh_grant::refresh(
            Exchange::begin(&hub, app, &request, origin, Some(token.session)).await?,
            token,
            None,
        )
        .await
    };
    refresh.await.map(Json).map_err(TokenError::into_problem).into_response()
}

pub async fn read_form<T: DeserializeOwned>(request: Request) -> Outcome<(Parts, T)> {
    let (request, body) = request.into_parts();
    let form = parse_form(&read_body(body, BODY_BYTES).await?);
    Ok((request, form.map_err(|cause| Problem::invalid(format!("The form is not valid: {cause}.")))?))
}
