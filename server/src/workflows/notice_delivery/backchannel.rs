//! OpenID Connect Back-Channel Logout.

use fieldpass_protocol::ids::{AppId, SessionId, UserId};
use fieldpass_protocol::random;
use fieldpass_protocol::time::MINUTE;
use serde_json::json;

use crate::access::apps::{self, addresses};
use crate::base::outbound::{DeliveryError, form_post};
use crate::platform::keys::jwt_key;
use crate::platform::state::Platform;

/// Each try gets a new token, and goes to the address that the app has by then.
pub async fn log_out(
    platform: &Platform,
    app: &AppId,
    user: UserId,
    sid: SessionId,
) -> Result<(), DeliveryError> {
    let app = apps::load(&mut platform.db.read(), app).await?;
    let address = app.backchannel_logout_uri.as_ref();
    let address =
        address.ok_or_else(|| DeliveryError::permanent("the app no longer has a backchannel_logout_uri"))?;
    let now = platform.now();
    let claims = json!({
        "iss": platform.issuer,
        "aud": app.id,
        "sub": user,
        "sid": sid,
        "iat": now.seconds(),
        "exp": (now + 2 * MINUTE).seconds(),
        "jti": random::text::<16>(),
        "events": { "http://schemas.openid.net/event/backchannel-logout": {} },
    });
    let key =
        jwt_key(&platform.db, &platform.keys, app.signing_alg).await.map_err(DeliveryError::temporary)?;
    let token = key.sign_jwt("logout+jwt", &claims).map_err(DeliveryError::temporary)?;
    // Read after the address. So a new address is never called under the old one's exemption.
    let reach = addresses::logout_reach(platform, &mut platform.db.read(), &app).await?;
    let request = form_post(address, &[("logout_token", &token)])?;
    let reply = platform.outbound.call_within(reach, request).await?;
    DeliveryError::unless_success(&reply, now)
}
