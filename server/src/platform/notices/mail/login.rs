//! How the hub proves itself to the mail server.

use std::sync::Arc;

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::secret::Secret;
use lettre::Address;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS, Mechanism};
use lettre::transport::smtp::client::AsyncSmtpConnection;

use super::oauth::TokenSource;
use super::refusals::Stage;
use crate::base::outbound::{DeliveryError, Outbound};
use crate::base::settings::MailOAuthSettings;

pub enum Login {
    None,
    Password(Credentials),
    OAuth { mailbox: String, tokens: Box<TokenSource> },
}

impl Login {
    /// An error is a sentence that starts with a setting's name.
    pub fn new(
        username: Option<String>,
        password: Option<Secret>,
        oauth: Option<MailOAuthSettings>,
        sender: &Address,
        outbound: Arc<Outbound>,
    ) -> Result<Self, &'static str> {
        match (username, password, oauth) {
            (None, None, None) => Ok(Self::None),
            (Some(name), Some(password), None) => {
                Ok(Self::Password(Credentials::new(name, password.expose().into())))
            }
            (_, _, None) => Err("username and mail.password go together"),
            (_, Some(_), Some(_)) => Err("password and [mail.oauth] cannot both be set"),
            (_, None, Some(oauth)) if !is_secure(&oauth.token_url) => {
                Err("oauth.token_url must be an https:// URL")
            }
            (name, None, Some(oauth)) => Ok(Self::OAuth {
                mailbox: name.unwrap_or_else(|| sender.to_string()),
                tokens: Box::new(TokenSource::new(oauth, outbound)),
            }),
        }
    }

    pub async fn perform(&self, link: &mut AsyncSmtpConnection) -> Result<(), DeliveryError> {
        let answer = match self {
            Self::None => return Ok(()),
            Self::Password(credentials) => link.auth(DEFAULT_MECHANISMS, credentials).await,
            Self::OAuth { mailbox, tokens } => {
                let credentials = Credentials::new(mailbox.clone(), tokens.get().await?.expose().into());
                let answer = link.auth(&[Mechanism::Xoauth2], &credentials).await;
                // A token lacks any permission that was granted after it was issued.
                if answer.is_err() {
                    tokens.forget().await;
                }
                answer
            }
        };
        answer.map(drop).map_err(|error| Stage::Login.judge(error))
    }
}
