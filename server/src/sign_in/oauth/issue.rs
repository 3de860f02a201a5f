//! Signs the tokens, and on a device the lease, for a sign-in that has passed the gate.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::extended::ExtendedLease;
use fieldpass_protocol::ids::{
    AppId, DeviceId, ModuleId, OrgId, Permission, ProviderId, Role, SessionId, UserId,
};
use fieldpass_protocol::lease::{Lease, Operator, TokenBinding};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::{json, random};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::compact::{self, Subject};
use super::error::TokenError;
use super::exchange::Exchange;
use super::refresh_token::RefreshToken;
use crate::access::apps::App;
use crate::access::assurance::Level;
use crate::access::gate::{Access, Places};
use crate::access::policies;
use crate::base::json_values;
use crate::directory::devices::Device;
use crate::directory::people::User;
use crate::directory::tier::Tier;
use crate::platform::error::OpError;
use crate::platform::keys::jwt_key;
use crate::sign_in::scopes::{Scope, Scopes};
use crate::sign_in::sessions::Session;

pub const ACCESS_TOKEN_TYPE: &str = "at+jwt";
pub const ID_TOKEN_TYPE: &str = "JWT";

/// RFC 9068, with the person's access in the app.
#[derive(Serialize)]
struct AccessClaims<'a> {
    iss: &'a str,
    aud: &'a AppId,
    iat: i64,
    exp: i64,
    jti: String,
    sid: SessionId,
    ver: u32,
    client_id: &'a AppId,
    scope: String,
    #[serde(flatten)]
    entitlements: Entitlements,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    amr: &'a [String],
    /// RFC 9470 section 6.1.
    #[serde(skip_serializing_if = "Option::is_none")]
    acr: Option<Level>,
    #[serde(skip_serializing_if = "Option::is_none")]
    auth_time: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<DeviceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cnf: Option<KeyConfirmation>,
}

/// Who a person is in an app, and what they may do there.
#[derive(Serialize)]
pub struct Entitlements {
    sub: UserId,
    email: String,
    org: OrgId,
    #[serde(rename = "appId")]
    app_id: AppId,
    role: Option<Role>,
    roles: Vec<Role>,
    permissions: Vec<Permission>,
    #[serde(flatten)]
    places: Places,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    modules: Vec<ModuleId>,
    #[serde(skip_serializing_if = "json::is_default")]
    emergency: bool,
    provider: ProviderId,
    #[serde(rename = "dataClassCap")]
    data_class_cap: Tier,
}

impl Entitlements {
    pub fn of(access: &Access, app: &App) -> Self {
        let roles = access.roles();
        let user = &access.user;
        Self {
            sub: user.id,
            email: user.email.to_string(),
            org: user.org_id,
            app_id: app.id.clone(),
            role: roles.first().cloned(),
            modules: app.modules_of(&roles),
            roles,
            permissions: access.permissions(app),
            places: access.places(app),
            emergency: access.is_emergency(),
            provider: access.provider.clone(),
            data_class_cap: access.data_cap,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct KeyConfirmation {
    pub jkt: Digest,
}

#[derive(Serialize)]
pub struct Tokens {
    access_token: Secret,
    token_type: &'static str,
    expires_in: i64,
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id_token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<String>,
    /// The policies as JSON text. The lease holds the digest of this text.
    #[serde(skip_serializing_if = "Option::is_none")]
    policies: Option<String>,
}

impl Tokens {
    pub fn access_only(access_token: Secret, is_bound: bool, expires_in: i64, scope: String) -> Self {
        let token_type = if is_bound { "DPoP" } else { "Bearer" };
        Self {
            access_token,
            token_type,
            expires_in,
            scope,
            refresh_token: None,
            id_token: None,
            lease: None,
            policies: None,
        }
    }
}

/// Signing comes after the commit, so that it holds no lock. The time is read before, so that a
/// revocation that follows the commit is later than the lease.
pub async fn commit_and_sign(
    exchange: Exchange<'_>,
    session: &Session,
    access: &Access,
    device: Option<&Device>,
    nonce: Option<&str>,
) -> Result<Tokens, TokenError> {
    let Exchange { state, mut tx, app, proof, .. } = exchange;
    let (judged, policies) = match device {
        Some(_) => policies::for_lease(&state.policies, &mut tx, &app, access).await?.unzip(),
        None => (None, None),
    };
    let now = state.now();
    tx.commit().await?;
    let key = jwt_key(&state.db, &state.keys, app.signing_alg).await?;

    let (acr, acr_ends) = session.assurance.acr(now);
    let expires_at = (now + app.access_lifetime()).min(access.changes_at()).min(acr_ends);
    let user = &access.user;
    let claims = AccessClaims {
        iss: state.issuer.as_str(),
        aud: &app.id,
        iat: now.seconds(),
        exp: expires_at.seconds(),
        jti: random::text::<16>(),
        sid: session.id,
        ver: session.ver,
        client_id: &app.id,
        scope: session.scope.to_string(),
        entitlements: Entitlements::of(access, &app),
        amr: &session.assurance.amr,
        acr,
        auth_time: session.assurance.authenticated_at.filter(|_| acr.is_some()).map(Timestamp::seconds),
        device: session.device_id,
        cnf: proof.as_ref().map(|proof| KeyConfirmation { jkt: proof.jkt }),
    };
    let access_token = Secret::from(compact::sign(&key, &claims, Subject::Person)?);
    let refresh = RefreshToken { session: session.id, generation: session.generation };
    let refresh_token = session.scope.has(Scope::OfflineAccess).then(|| refresh.reveal(&state.keys.master));

    let lease = device.zip(proof.as_ref()).map(|(device, proof)| {
        let mut lease = ExtendedLease::from(Lease {
            device: device.id,
            app: app.id.clone(),
            plant: device.plant_id.clone(),
            operator: Operator { id: user.id, email: user.email.to_string(), name: user.name.clone() },
            roles: claims.entitlements.roles.clone(),
            permissions: claims.entitlements.permissions.clone(),
            policy: app.device.clone(),
            judged,
            issued_at: now,
            expires_at: (now + app.lease_lifetime()).min(access.ends_at()),
            tokens: TokenBinding {
                proof: proof.claims.jti.clone(),
                digest: TokenBinding::digest(
                    access_token.expose(),
                    refresh_token.as_ref().map_or("", Secret::expose),
                ),
                sid: session.id,
                generation: session.generation,
                ver: session.ver,
                expires_at: Timestamp::from_seconds(claims.exp),
            },
        });
        lease.amendments = app.amendments;
        state.keys.sign(&lease)
    });
    let id_token = session.scope.openid().then(|| {
        let about_sign_in = json!({
            "iss": state.issuer,
            "aud": app.id,
            "iat": claims.iat,
            "exp": claims.exp,
            "sid": session.id,
            "nonce": nonce,
            "org": user.org_id,
            "acr": acr,
            "auth_time": session.assurance.authenticated_at.map(Timestamp::seconds),
            "amr": Some(claims.amr).filter(|amr| !amr.is_empty()),
        });
        key.sign_jwt(ID_TOKEN_TYPE, &json_values::merged([profile(user, &session.scope), about_sign_in]))
            .map(Secret::from)
    });
    Ok(Tokens {
        refresh_token,
        id_token: id_token.transpose().map_err(OpError::internal)?,
        lease,
        policies,
        ..Tokens::access_only(access_token, proof.is_some(), claims.exp - claims.iat, claims.scope)
    })
}

/// What the scopes reveal of a person, in an ID token and at the userinfo endpoint.
pub fn profile(user: &User, scopes: &Scopes) -> Value {
    let email = scopes.has(Scope::Email);
    let profile = scopes.has(Scope::Profile);
    json_values::merged([json!({
        "sub": user.id,
        "email": email.then_some(&user.email),
        "email_verified": email.then_some(true),
        "name": profile.then_some(&user.name),
        "preferred_username": (email && profile).then_some(&user.email),
    })])
}
