//! Signs a webhook as the Standard Webhooks specification, version 1.0.0, says.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use ring::hmac;

pub fn secret_of(key: &[u8]) -> Secret {
    format!("whsec_{}", STANDARD.encode(key)).into()
}

pub fn headers(key: &[u8], message_id: &str, now: Timestamp, body: &str) -> [(&'static str, String); 3] {
    let timestamp = now.seconds().to_string();
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, key),
        format!("{message_id}.{timestamp}.{body}").as_bytes(),
    );
    [
        ("webhook-id", message_id.into()),
        ("webhook-timestamp", timestamp),
        ("webhook-signature", format!("v1,{}", STANDARD.encode(tag))),
    ]
}
