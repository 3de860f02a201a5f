//! Signs the tokens, and on a device the lease, for a sign-in that has passed the gate.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{
    AppId, DeviceId, OrgId, Permission, PlantId, ProviderId, Role, SessionId, UserId,
};
use fieldpass_protocol::lease::{Lease, Operator, TokenBinding};
use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::error::TokenError;
use super::refresh_token::RefreshToken;
use super::scope::Scope;
use super::sessions::Session;
use super::token::Exchange;
use crate::access::gate::Access;
use crate::apps::Tier;
use crate::devices::Device;
use crate::hub::Hub;

pub const ACCESS_TOKEN_TYPE: &str = "at+jwt";

/// RFC 9068, with the person's access in the app.
#[derive(Serialize, Deserialize)]
pub struct AccessClaims {
    pub iss: String,
    sub: UserId,
    pub aud: AppId,
    iat: i64,
    pub exp: i64,
    jti: String,
    pub sid: SessionId,
    pub ver: u32,
    client_id: AppId,
    scope: String,
    email: String,
    org: OrgId,
    #[serde(rename = "appId")]
    app_id: AppId,
    role: Option<Role>,
    roles: Vec<Role>,
    permissions: Vec<Permission>,
    plants: Vec<PlantId>,
    provider: ProviderId,
    #[serde(rename = "dataClassCap")]
    data_class_cap: Tier,
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<DeviceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cnf: Option<Confirmation>,
}

#[derive(Serialize, Deserialize)]
pub struct Confirmation {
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
    let Exchange { hub, tx, app, proof, .. } = exchange;
    let now = hub.now();
    tx.commit().await?;

    let expires_at = (now + app.access_lifetime()).min(access.changes_at());
    let (roles, user) = (access.roles(), &access.user);
    let claims = AccessClaims {
        iss: hub.issuer.to_string(),
        sub: user.id,
        aud: app.id.clone(),
        iat: now.seconds(),
        exp: expires_at.seconds(),
        jti: random::text::<16>(),
        sid: session.id,
        ver: session.ver,
        client_id: app.id.clone(),
        scope: session.scope.to_string(),
        email: user.email.to_string(),
        org: user.org_id,
        app_id: app.id.clone(),
        role: roles.first().cloned(),
        roles,
        permissions: access.permissions(&app),
        plants: access.plants(),
        provider: session.provider_id.clone(),
        data_class_cap: access.data_cap,
        device: session.device_id,
        cnf: proof.as_ref().map(|proof| Confirmation { jkt: proof.jkt }),
    };
    let access_token = Secret::from(hub.keys.sign_jwt(ACCESS_TOKEN_TYPE, &claims));
    let refresh = RefreshToken { session: session.id, generation: session.generation };
    let refresh_token = session.scope.has(Scope::OfflineAccess).then(|| refresh.reveal(&hub.keys.master));

    let lease = device.zip(proof.as_ref()).map(|(device, proof)| {
        hub.keys.sign(&Lease {
            device: device.id,
            app: app.id.clone(),
            plant: device.plant_id.clone(),
            operator: Operator { id: user.id, email: claims.email, name: user.name.clone() },
            roles: claims.roles,
            permissions: claims.permissions,
            policy: app.device.clone(),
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
        })
    });
    Ok(Tokens {
        access_token,
        token_type: if proof.is_some() { "DPoP" } else { "Bearer" },
        expires_in: claims.exp - claims.iat,
        scope: claims.scope,
        refresh_token,
        id_token: session.scope.openid().then(|| id_token(hub, session, access, nonce, now, expires_at)),
        lease,
    })
}

fn id_token(
    hub: &Hub,
    session: &Session,
    access: &Access,
    nonce: Option<&str>,
    now: Timestamp,
    expires_at: Timestamp,
) -> Secret {
    let (user, scopes) = (&access.user, &session.scope);
    let mut claims = json!({
        "iss": hub.issuer,
        "sub": user.id,
        "aud": session.app_id,
        "iat": now.seconds(),
        "exp": expires_at.seconds(),
        "auth_time": session.authenticated_at.seconds(),
        "sid": session.id,
        "nonce": nonce,
        "email": scopes.has(Scope::Email).then_some(&user.email),
        "email_verified": scopes.has(Scope::Email).then_some(true),
        "name": scopes.has(Scope::Profile).then_some(&user.name),
    });
    claims.as_object_mut().into_iter().for_each(|claims| claims.retain(|_, value| !value.is_null()));
    hub.keys.sign_jwt("JWT", &claims).into()
}
