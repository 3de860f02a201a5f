//! OpenID Connect Back-Channel Logout.

use fieldpass_protocol::ids::{AppId, SessionId, UserId};
use fieldpass_protocol::random;
use fieldpass_protocol::time::MINUTE;
use serde_json::json;

use crate::access::apps;
use crate::base::outbound::{Setback, form_post};
use crate::fronts::hub::Hub;
use crate::platform::keys::jwt_key;

/// Each try gets a new token, and goes to the address that the app has by then.
pub async fn log_out(hub: &Hub, app: &AppId, user: UserId, sid: SessionId) -> Result<(), Setback> {
    let app = apps::load(&mut hub.db.read(), app).await?;
    let address = app.backchannel_logout_uri.as_ref();
    let address =
        address.ok_or_else(|| Setback::lasting("the app no longer has a backchannel_logout_uri"))?;
    let now = hub.now();
    let claims = json!({
        "iss": hub.issuer,
        "aud": app.id,
        "sub": user,
        "sid": sid,
        "iat": now.seconds(),
        "exp": (now + 2 * MINUTE).seconds(),
        "jti": random::text::<16>(),
        "events": { "http://schemas.openid.net/event/backchannel-logout": {} },
    });
    let key = jwt_key(hub, app.signing_alg).await.map_err(Setback::passing)?;
    let token = key.sign_jwt("logout+jwt", &claims).map_err(Setback::passing)?;
    let reply = hub.outbound.call(form_post(address, &[("logout_token", &token)])?).await?;
    Setback::unless_success(&reply, now)
}
