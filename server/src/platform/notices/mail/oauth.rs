//! Access tokens for the mail server, from the client credentials grant (RFC 6749 section 4.4).

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{HOUR, MINUTE};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::base::outbound::{DeliveryError, Outbound, form_post};
use crate::base::settings::MailOAuthSettings;

/// For a reply that does not say.
const ASSUMED_LIFETIME: Duration = MINUTE.saturating_mul(10);

pub struct TokenSource {
    settings: MailOAuthSettings,
    outbound: Arc<Outbound>,
    cached: Mutex<Option<Cached>>,
}

struct Cached {
    token: Secret,
    renew_at: Instant,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct TokenReply {
    access_token: Option<Secret>,
    /// Entra's older endpoint sends it as a string.
    expires_in: Value,
    error: String,
    /// Entra's AADSTS numbers.
    error_codes: Vec<u64>,
}

impl TokenReply {
    /// Half its lifetime, so that no token is used as it expires.
    fn usable_for(&self) -> Duration {
        let seconds = self.expires_in.as_u64().or_else(|| self.expires_in.as_str()?.parse().ok());
        (seconds.map_or(ASSUMED_LIFETIME, Duration::from_secs) / 2).min(HOUR)
    }
}

impl TokenSource {
    pub fn new(settings: MailOAuthSettings, outbound: Arc<Outbound>) -> Self {
        Self { settings, outbound, cached: Mutex::default() }
    }

    pub async fn get(&self) -> Result<Secret, DeliveryError> {
        let mut cached = self.cached.lock().await;
        if let Some(fresh) = cached.as_ref().filter(|cached| Instant::now() < cached.renew_at) {
            return Ok(fresh.token.clone());
        }
        let failed = |cause| DeliveryError::temporary(format!("no token for the mail server: {cause}"));
        let fetched = self.fetch().await.map_err(failed)?;
        Ok(cached.insert(fetched).token.clone())
    }

    pub async fn forget(&self) {
        *self.cached.lock().await = None;
    }

    async fn fetch(&self) -> Result<Cached, String> {
        let MailOAuthSettings { token_url, client_id, client_secret, scope } = &self.settings;
        let fields = [
            ("grant_type", "client_credentials"),
            ("client_id", client_id),
            ("client_secret", client_secret.expose()),
            ("scope", scope),
        ];
        let called = async { self.outbound.call(form_post(token_url, &fields)?).await };
        let reply = called.await.map_err(|error| error.to_string())?;
        let read: TokenReply = serde_json::from_slice(reply.body()).unwrap_or_default();
        let renew_at = Instant::now() + read.usable_for();
        if let Some(token) = read.access_token.filter(|_| reply.status().is_success()) {
            return Ok(Cached { token, renew_at });
        }
        // Every organisation's IT may read this, so it leaves out the description, which names the tenant and the app.
        let number = read.error_codes.first().map(|number| format!(" AADSTS{number}")).unwrap_or_default();
        Err(format!("the token endpoint answered {} {}{number}", reply.status().as_u16(), read.error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_used_for_half_its_lifetime_and_at_most_an_hour() {
        for (reply, seconds) in [
            (r#"{"expires_in": 3600}"#, 1800),
            (r#"{"expires_in": "3600"}"#, 1800),
            (r#"{"expires_in": 18446744073709551615}"#, 3600),
            ("{}", 300),
        ] {
            let read: TokenReply = serde_json::from_str(reply).unwrap();
            assert_eq!(read.usable_for().as_secs(), seconds, "{reply}");
        }
    }
}
