//! A stand-in for Entra and Google, with their claim shapes and RS256 signatures.
//!
//! The hub reaches it over HTTP, through the same code as a real provider. It has no passwords: it
//! signs in whichever address is asked for.

use std::sync::{Arc, OnceLock};

use askama::Template;
use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::Uuid;
use fieldpass_protocol::jws::Unsigned;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{HOUR, MINUTE, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::seed::{ACCOUNTS, SampleAccount};
use crate::base::db::facts;
use crate::base::settings::{ProviderKind, ProviderSettings};
use crate::base::text::{Email, literal};
use crate::fronts::hub::{Hub, Routes};
use crate::fronts::web::extract::Path;
use crate::fronts::web::html::{ErrorPage, PageForm, PageResult, redirect, render};
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::MasterKey;
use crate::platform::keys::rsa::{RsaKey, RsaPublic};
use crate::sign_in::providers::ProviderClients;

pub const ENTRA: &str = "entra";
pub const GOOGLE: &str = "google";
const CLIENT_ID: &str = "fieldpass-demo";
const CODE: &str = "demo provider's code";
const SIGNING_KEY: &str = "demo provider's key";

/// Each tenant with its domain. Any other address is a guest of the first.
const TENANTS: [(Uuid, &str); 2] = [
    (Uuid::from_u128(0x11111111_1111_4111_8111_111111111111), "example.com"),
    (Uuid::from_u128(0x22222222_2222_4222_8222_222222222222), "example.net"),
];

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ClaimShape {
    Entra,
    Google,
}

impl ClaimShape {
    fn id(self) -> &'static str {
        if self == Self::Entra { ENTRA } else { GOOGLE }
    }

    fn base(self, hub: &HubAddress) -> String {
        format!("{hub}/demo/{}", self.id())
    }
}

pub fn add_providers(
    providers: &mut ProviderClients,
    master: &MasterKey,
    hub: &HubAddress,
    local_origin: &str,
) {
    let tenants = TENANTS.iter().map(|(id, domain)| (*id, vec![(*domain).into()])).collect();
    for (shape, name, kind) in [
        (ClaimShape::Entra, "Microsoft", ProviderKind::Entra { tenants }),
        (ClaimShape::Google, "Google", ProviderKind::Google { domains: Vec::new() }),
    ] {
        let settings = ProviderSettings {
            name: name.into(),
            issuer: shape.base(hub),
            client_id: CLIENT_ID.into(),
            client_secret: client_secret(master),
            kind,
            require_mfa: false,
            custom_signing_key: false,
            sign_out: None,
        };
        providers.add_on_own_origin(literal(shape.id()), settings, local_origin);
    }
}

fn client_secret(master: &MasterKey) -> Secret {
    master.derived_secret("demo provider's client").into()
}

pub fn routes() -> Routes {
    Routes::new()
        .route("/demo/{shape}/organizations/v2.0/.well-known/openid-configuration", get(metadata))
        .route("/demo/{shape}/.well-known/openid-configuration", get(metadata))
        .route("/demo/{shape}/authorize", get(authorize).post(authorize))
        .route("/demo/{shape}/token", post(token))
        .route("/demo/{shape}/keys", get(keys))
}

async fn metadata(State(hub): State<Arc<Hub>>, Path(shape): Path<ClaimShape>) -> Json<Value> {
    let base = shape.base(&hub.issuer);
    Json(json!({
        "issuer": if shape == ClaimShape::Entra { format!("{base}/{{tenantid}}/v2.0") } else { base.clone() },
        "authorization_endpoint": format!("{base}/authorize"),
        "token_endpoint": format!("{base}/token"),
        "jwks_uri": format!("{base}/keys"),
        "response_types_supported": ["code"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "token_endpoint_auth_methods_supported": ["client_secret_post"],
    }))
}

#[derive(Deserialize)]
struct AuthorizeParameters {
    client_id: String,
    redirect_uri: String,
    state: String,
    nonce: String,
    code_challenge: Digest,
    login_hint: Option<Email>,
}

#[derive(Template)]
#[template(path = "demo/accounts.html")]
struct AccountsPage<'a> {
    accounts: Vec<&'a SampleAccount>,
    asked: &'a AuthorizeParameters,
}

#[derive(Serialize, Deserialize)]
struct DemoCode {
    shape: ClaimShape,
    email: Email,
    nonce: String,
    challenge: Digest,
    issued_at: Timestamp,
}

async fn authorize(
    State(hub): State<Arc<Hub>>,
    Path(shape): Path<ClaimShape>,
    PageForm(asked): PageForm<AuthorizeParameters>,
) -> PageResult {
    let mut callback = hub.issuer.url(&format!("/api/v1/auth/{}/callback", shape.id()));
    if asked.client_id != CLIENT_ID || asked.redirect_uri != callback.as_str() {
        return Err(ErrorPage::bad_request("invalid_client", "The demo's provider serves only its own hub."));
    }
    let Some(email) = asked.login_hint else {
        let accounts = ACCOUNTS.iter().filter(|account| account.provider == shape.id()).collect();
        return Ok(render(&AccountsPage { accounts, asked: &asked }));
    };
    let code =
        DemoCode { shape, email, nonce: asked.nonce, challenge: asked.code_challenge, issued_at: hub.now() };
    callback
        .query_pairs_mut()
        .append_pair("code", &hub.keys.master.ticket(CODE, &code))
        .append_pair("state", &asked.state);
    Ok(redirect(&callback))
}

#[derive(Deserialize)]
struct TokenParameters {
    code: String,
    code_verifier: Secret,
    client_secret: Secret,
}

async fn token(
    State(hub): State<Arc<Hub>>,
    Path(shape): Path<ClaimShape>,
    PageForm(exchange): PageForm<TokenParameters>,
) -> OpResult<Response> {
    let code = hub.keys.master.open_ticket(CODE, &exchange.code).filter(|code: &DemoCode| {
        code.shape == shape
            && code.challenge == exchange.code_verifier.digest()
            && hub.now() < code.issued_at + 2 * MINUTE
            && exchange.client_secret.digest() == client_secret(&hub.keys.master).digest()
    });
    let Some(code) = code else {
        return Ok((StatusCode::BAD_REQUEST, Json(json!({ "error": "invalid_grant" }))).into_response());
    };
    let key = signing_key(&hub).await?;
    let header = json!({ "alg": "RS256", "typ": "JWT", "kid": kid(&key) });
    let id_token = key.sign(Unsigned::new(&header, &claims(&hub, &code))).map_err(OpError::internal)?;
    let tokens = json!({ "token_type": "Bearer", "access_token": Secret::generate(), "id_token": id_token });
    Ok(Json(tokens).into_response())
}

fn claims(hub: &Hub, code: &DemoCode) -> Value {
    let email = &code.email;
    let base = code.shape.base(&hub.issuer);
    let stable = Digest::of(email.key().as_bytes());
    let own = match code.shape {
        ClaimShape::Entra => {
            let home = TENANTS.iter().find(|(_, domain)| email.is_in(domain));
            let [(host, _), _] = TENANTS;
            let tenant = home.map_or(host, |(id, _)| *id);
            json!({
                "iss": format!("{base}/{tenant}/v2.0"),
                "ver": "2.0",
                "sub": stable,
                "tid": tenant,
                "oid": Uuid::from_bytes(stable.prefix()),
                "preferred_username": email,
                "acct": u8::from(home.is_none()),
                "amr": ["pwd", "mfa"],
            })
        }
        ClaimShape::Google => json!({
            "iss": base,
            "azp": CLIENT_ID,
            "sub": u64::from_be_bytes(stable.prefix()).to_string(),
            "email_verified": true,
            "hd": email.key().split_once('@').map(|(_, domain)| domain).filter(|domain| *domain != "gmail.com"),
        }),
    };
    let now = hub.now();
    let common = json!({
        "aud": CLIENT_ID,
        "iat": now.seconds(),
        "exp": (now + HOUR).seconds(),
        "auth_time": code.issued_at.seconds(),
        "nonce": code.nonce,
        "email": email,
    });
    [common, own]
        .iter()
        .filter_map(Value::as_object)
        .flatten()
        .filter(|(_, value)| !value.is_null())
        .map(|(k, v)| (k.clone(), v.clone()))
        .collect()
}

async fn keys(State(hub): State<Arc<Hub>>, Path(shape): Path<ClaimShape>) -> OpResult<Json<Value>> {
    let key = signing_key(&hub).await?;
    let RsaPublic { n, e, .. } = key.public();
    let kid = kid(&key);
    let published = match shape {
        ClaimShape::Entra => {
            let issuer = format!("{}/{{tenantid}}/v2.0", shape.base(&hub.issuer));
            json!({ "kty": "RSA", "use": "sig", "kid": kid, "n": n, "e": e, "issuer": issuer })
        }
        ClaimShape::Google => {
            json!({ "kty": "RSA", "use": "sig", "kid": kid, "n": n, "e": e, "alg": "RS256" })
        }
    };
    Ok(Json(json!({ "keys": [published] })))
}

fn kid(key: &RsaKey) -> String {
    Digest::of(key.public().n.as_bytes()).to_string()
}

/// Made at the first sign-in rather than at start, since finding primes is slow, and kept in the
/// database so that every node has the same one.
async fn signing_key(hub: &Hub) -> OpResult<RsaKey> {
    let sealed = match facts::get(&mut hub.db.read(), SIGNING_KEY).await? {
        Some(sealed) => sealed,
        None => {
            let fresh = tokio::task::spawn_blocking(generate)
                .await
                .map_err(OpError::internal)?
                .map_err(OpError::internal)?;
            let mut tx = hub.db.begin().await?;
            let sealed =
                facts::get_or_insert(&mut tx, SIGNING_KEY, hub.keys.master.seal(SIGNING_KEY, fresh)).await?;
            tx.commit().await?;
            sealed
        }
    };
    RsaKey::from_pkcs8(&hub.keys.master.open(SIGNING_KEY, &sealed).map_err(OpError::internal)?)
        .map_err(OpError::internal)
}

/// Once for each process, however many demos it runs.
fn generate() -> Result<&'static [u8], &'static String> {
    static PKCS8: OnceLock<Result<Zeroizing<Vec<u8>>, String>> = OnceLock::new();
    PKCS8.get_or_init(RsaKey::generate_pkcs8).as_ref().map(|pkcs8| pkcs8.as_slice())
}
