//! The settings for sending text messages through Twilio.

use fieldpass_protocol::secret::Secret;
use serde::Deserialize;
use url::Url;

use super::list;
use crate::base::text::{Name, literal};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SmsSettings {
    pub account_sid: Name,
    pub auth_token: Secret,
    pub from: Name,
    /// Only numbers that start with one of these are texted. With none, any number is.
    #[serde(default, deserialize_with = "list")]
    pub prefixes: Vec<String>,
    #[serde(default = "twilio")]
    pub api_url: Url,
}

fn twilio() -> Url {
    literal("https://api.twilio.com")
}
