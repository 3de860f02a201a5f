//! The token endpoint: what the grants share.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::error::TokenError;
use crate::access::apps::App;
use crate::base::db::Tx;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{BODY_BYTES, parse_form, parse_json, read_body};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Actor;
use crate::platform::limits::overload;
use crate::platform::limits::rates::{self, Caller};
use crate::sign_in::oauth::clients::{self, Client, InBody};
use crate::sign_in::oauth::dpop::{self, Proof};
use crate::sign_in::oauth::issue::Tokens;
use crate::sign_in::oauth::refresh_token::RefreshToken;
use crate::sign_in::oauth::{client_grant, code_grant, refresh_grant};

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
    pub origin: Origin,
}

impl<'a> Exchange<'a> {
    /// The app is read in the transaction, so a change to its rules or its secret is seen whole or not at all.
    async fn begin(
        hub: &'a Hub,
        client: &Client,
        asked: &Asked,
        request: &Parts,
        origin: Origin,
    ) -> Result<Self, TokenError> {
        let proof = Proof::of(hub, request)?;
        if let Asked::Refresh(token) = asked {
            rates::take(hub, Caller::Refreshing(token.session, proof.as_ref().map(|proof| proof.jkt)))
                .await?;
        }
        let mut tx = hub.db.begin_grouped().await?;
        let app = client.authenticate(&mut tx).await?;
        if app.on_devices() && proof.is_none() {
            return Err(dpop::missing().into());
        }
        Ok(Self { hub, tx, app, proof, origin })
    }

    pub async fn spend_proof(&mut self) -> Result<(), Problem> {
        match &self.proof {
            Some(proof) => proof.spend(&mut self.tx).await,
            None => Ok(()),
        }
    }

    pub fn actor(&self, org: OrgId, user: UserId) -> Actor {
        Actor { org, user: Some(user), origin: self.origin.clone(), now: self.hub.now() }
    }

    /// A refusal still commits what it recorded and what it ended.
    pub async fn refuse<T>(self, error: TokenError) -> Result<T, TokenError> {
        self.tx.commit().await?;
        Err(error)
    }
}

enum Asked {
    Refresh(RefreshToken),
    Code { code: Secret, redirect_uri: String, verifier: Option<Secret> },
    ForItself,
}

pub async fn token(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    request: Request,
) -> Result<Json<Tokens>, TokenError> {
    let (request, form): (_, Form) = read_form(request).await?;
    if !["authorization_code", "refresh_token", "client_credentials"].contains(&form.grant_type.as_str()) {
        return Err(TokenError::UnsupportedGrantType);
    }
    if !form.client.is_the_console() {
        overload::must_have_room(&hub)?;
    }
    let client = Client::claimed(&request.headers, form.client)?;
    let begun = async {
        let missing = |name| Problem::invalid(format!("{name} is missing."));
        let asked = match form.grant_type.as_str() {
            "refresh_token" => Asked::Refresh(refresh_grant::read(
                &hub,
                &form.refresh_token.ok_or_else(|| missing("refresh_token"))?,
            )?),
            "authorization_code" => Asked::Code {
                code: form.code.ok_or_else(|| missing("code"))?,
                redirect_uri: form.redirect_uri.ok_or_else(|| missing("redirect_uri"))?,
                verifier: form.code_verifier,
            },
            _ => Asked::ForItself,
        };
        Exchange::begin(&hub, &client, &asked, &request, origin).await.map(|exchange| (exchange, asked))
    };
    let (exchange, asked) = match begun.await {
        Ok(begun) => begun,
        Err(TokenError::Problem(problem)) if problem.code.status() >= 429 => return Err(problem.into()),
        // A client that is not who it says learns nothing else.
        Err(error) => return client.authenticate(&mut hub.db.read()).await.and(Err(error)),
    };
    let scope = form.scope.as_deref();
    // The rarer ones are boxed, or every refresh would carry a future as large as theirs.
    Ok(Json(match asked {
        Asked::Refresh(token) => refresh_grant::refresh(exchange, token, scope).await?,
        Asked::Code { code, redirect_uri, verifier } => {
            Box::pin(code_grant::redeem(exchange, &code, &redirect_uri, verifier.as_ref())).await?
        }
        Asked::ForItself => Box::pin(client_grant::issue(exchange, scope)).await?,
    }))
}

/// The refresh grant for apps with no OAuth library: JSON in, and a problem for an error.
pub async fn refresh(State(hub): State<Arc<Hub>>, origin: Origin, request: Request) -> Response {
    #[derive(Deserialize)]
    struct Body {
        refresh_token: Secret,
        #[serde(flatten)]
        client: InBody,
    }
    let refresh = async {
        let (request, body) = request.into_parts();
        let asked: Body = parse_json(&read_body(body, BODY_BYTES).await?)?;
        let app = clients::authenticate_backend(&hub, &request.headers, asked.client).await?.app;
        let token = refresh_grant::read(&hub, &asked.refresh_token)?;
        refresh_grant::refresh(
            Exchange::begin(&hub, &Client::Proven(app.id), &Asked::Refresh(token), &request, origin).await?,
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
