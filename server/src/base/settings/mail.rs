//! The settings for sending email.

use fieldpass_protocol::secret::Secret;
use serde::{Deserialize, Deserializer};
use url::Url;

use super::operations;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MailSecurity {
    #[default]
    Starttls,
    Tls,
    None,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MailSettings {
    pub host: String,
    #[serde(default, deserialize_with = "port")]
    pub port: Option<u16>,
    #[serde(default)]
    pub security: MailSecurity,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub from: String,
    /// The hub's name in `EHLO` and in message ids.
    pub hello_name: Option<String>,
    pub oauth: Option<MailOAuthSettings>,
}

/// For XOAUTH2, with a token from the client credentials grant.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MailOAuthSettings {
    pub token_url: Url,
    pub client_id: String,
    pub client_secret: Secret,
    #[serde(default = "exchange_online_scope")]
    pub scope: String,
}

fn exchange_online_scope() -> String {
    "https://outlook.office365.com/.default".into()
}

fn port<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u16>, D::Error> {
    operations::number::<_, 1, 65_535>(deserializer).map(|port| u16::try_from(port).ok())
}
