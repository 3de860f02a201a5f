//! The token endpoint: reads a request, and passes it to its grant.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::clients::{self, BodyCredentials};
use crate::fronts::hub::Hub;
use crate::fronts::web::body::{BODY_BYTES, read_body};
use crate::fronts::web::extract::{self, parse_form};
use crate::fronts::web::proofs;
use crate::platform::error::{OpError, OpResult};
use crate::platform::limits::overload;
use crate::platform::origin::Origin;
use crate::sign_in::oauth::clients::Client;
use crate::sign_in::oauth::error::TokenError;
use crate::sign_in::oauth::exchange::{Exchange, GrantRequest};
use crate::sign_in::oauth::issue::Tokens;
use crate::sign_in::oauth::{client_grant, code_grant, refresh_grant};

#[derive(Deserialize)]
struct TokenForm {
    grant_type: String,
    #[serde(flatten)]
    client: BodyCredentials,
    code: Option<Secret>,
    redirect_uri: Option<String>,
    code_verifier: Option<Secret>,
    refresh_token: Option<Secret>,
    scope: Option<String>,
}

pub async fn token(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    request: Request,
) -> Result<Json<Tokens>, TokenError> {
    let (request, form): (_, TokenForm) = read_form_up_to(request, BODY_BYTES).await?;
    if !["authorization_code", "refresh_token", "client_credentials"].contains(&form.grant_type.as_str()) {
        return Err(TokenError::UnsupportedGrantType);
    }
    if !form.client.is_the_console() {
        overload::check_queue_wait(&hub.rates)?;
    }
    let client = Client::claimed(&request.headers, form.client)?;
    let begun = async {
        let missing = |name| OpError::invalid(format!("{name} is missing."));
        let grant = match form.grant_type.as_str() {
            "refresh_token" => GrantRequest::Refresh(refresh_grant::read(
                &hub.keys,
                &form.refresh_token.ok_or_else(|| missing("refresh_token"))?,
            )?),
            "authorization_code" => GrantRequest::Code {
                code: form.code.ok_or_else(|| missing("code"))?,
                redirect_uri: form.redirect_uri.ok_or_else(|| missing("redirect_uri"))?,
                verifier: form.code_verifier,
            },
            _ => GrantRequest::ClientCredentials,
        };
        let proof = proofs::of(&hub, &request)?;
        Exchange::begin(&hub.access, &client, &grant, proof, origin).await.map(|exchange| (exchange, grant))
    };
    let (exchange, grant) = match begun.await {
        Ok(begun) => begun,
        Err(TokenError::Problem(problem)) if problem.code.status() >= 429 => return Err(problem.into()),
        // A client that is not who it says learns nothing else.
        Err(error) => return client.authenticate(&mut hub.db.read()).await.and(Err(error)),
    };
    let scope = form.scope.as_deref();
    // The rarer grants are boxed, or every refresh would carry a future as large as theirs.
    Ok(Json(match grant {
        GrantRequest::Refresh(token) => refresh_grant::refresh(exchange, token, scope).await?,
        GrantRequest::Code { code, redirect_uri, verifier } => {
            Box::pin(code_grant::redeem(exchange, &code, &redirect_uri, verifier.as_ref())).await?
        }
        GrantRequest::ClientCredentials => Box::pin(client_grant::issue(exchange, scope)).await?,
    }))
}

/// The refresh grant for apps with no OAuth library: JSON in, and a problem for an error.
pub async fn refresh(State(hub): State<Arc<Hub>>, origin: Origin, request: Request) -> Response {
    #[derive(Deserialize)]
    struct Body {
        refresh_token: Secret,
        #[serde(flatten)]
        client: BodyCredentials,
    }
    let refresh = async {
        let (request, body) = request.into_parts();
        let grant: Body = extract::parse_json(&read_body(body, BODY_BYTES).await?)?;
        let app = clients::authenticate_backend(&hub, &request.headers, grant.client).await?.app;
        let token = refresh_grant::read(&hub.keys, &grant.refresh_token)?;
        let proof = proofs::of(&hub, &request)?;
        let exchange = Exchange::begin(
            &hub.access,
            &Client::Proven(app.id),
            &GrantRequest::Refresh(token),
            proof,
            origin,
        )
        .await?;
        refresh_grant::refresh(exchange, token, None).await
    };
    refresh.await.map(Json).map_err(TokenError::into_problem).into_response()
}

pub async fn read_form_up_to<T: DeserializeOwned>(request: Request, limit: usize) -> OpResult<(Parts, T)> {
    let (request, body) = request.into_parts();
    let form = parse_form(&read_body(body, limit).await?);
    Ok((request, form.map_err(|cause| OpError::invalid(format!("The form is not valid: {cause}.")))?))
}
