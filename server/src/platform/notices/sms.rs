//! Text messages, through Twilio's Messages API. The person is waiting, so a failure is shown to them and is not
//! retried.

use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fieldpass_protocol::address::is_secure;
use http::{HeaderValue, header};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::base::outbound::{Outbound, form_post};
use crate::base::settings::SmsSettings;
use crate::base::start_error::StartError;
use crate::platform::error::{OpError, OpResult};

/// Twilio's errors that are about the number: not valid, in a region that is not enabled, unsubscribed, not a mobile.
const BAD_NUMBER: [u32; 4] = [21211, 21408, 21610, 21614];

/// In E.164 form.
#[derive(Clone, Serialize, Deserialize)]
pub struct PhoneNumber(String);

impl PhoneNumber {
    /// Enough for its owner to know it by.
    pub fn ending(&self) -> &str {
        self.0.get(self.0.len().saturating_sub(3)..).unwrap_or_default()
    }
}

impl FromStr for PhoneNumber {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let bare = text.replace("(0)", "").replace(|c: char| c.is_whitespace() || "-.()".contains(c), "");
        match bare.strip_prefix('+').or_else(|| bare.strip_prefix("00")) {
            Some(digits)
                if (7..=15).contains(&digits.len())
                    && !digits.starts_with('0')
                    && digits.bytes().all(|b| b.is_ascii_digit()) =>
            {
                Ok(Self(format!("+{digits}")))
            }
            _ => Err("Write the number with a + and its country code, such as +60 12 345 6789."),
        }
    }
}

pub struct SmsSender {
    settings: SmsSettings,
    messages_url: Url,
    outbound: Arc<Outbound>,
}

impl SmsSender {
    pub fn new(settings: SmsSettings, outbound: Arc<Outbound>) -> Result<Self, StartError> {
        let refused = |fault: &str| StartError::Refused(format!("setting sms.{fault}"));
        let mut messages_url = settings.api_url.clone();
        let insecure = || refused("api_url must be an https:// URL");
        if !is_secure(&messages_url) {
            return Err(insecure());
        }
        let path = ["2010-04-01", "Accounts", settings.account_sid.as_str(), "Messages.json"];
        messages_url.path_segments_mut().map_err(|()| insecure())?.pop_if_empty().extend(path);
        if !settings.prefixes.iter().all(|prefix| prefix.starts_with('+')) {
            return Err(refused("prefixes must each start with +"));
        }
        Ok(Self { settings, messages_url, outbound })
    }

    pub fn must_reach(&self, to: &PhoneNumber) -> OpResult<()> {
        let prefixes = &self.settings.prefixes;
        if prefixes.is_empty() || prefixes.iter().any(|prefix| to.0.starts_with(prefix)) {
            return Ok(());
        }
        Err(OpError::invalid(format!(
            "The hub texts only numbers that start with {}.",
            prefixes.join(" or ")
        )))
    }

    pub async fn send(&self, to: &PhoneNumber, body: &str) -> OpResult<()> {
        #[derive(Default, Deserialize)]
        struct Refusal {
            code: u32,
        }
        let SmsSettings { account_sid, auth_token, from, .. } = &self.settings;
        let failed = |cause: String| OpError::unavailable("its text message service", cause);
        let mut request =
            form_post(&self.messages_url, &[("To", &to.0), ("From", from.as_str()), ("Body", body)])
                .map_err(OpError::internal)?;
        let basic = format!("Basic {}", STANDARD.encode(format!("{account_sid}:{}", auth_token.expose())));
        request
            .headers_mut()
            .insert(header::AUTHORIZATION, HeaderValue::try_from(basic).map_err(OpError::internal)?);
        let reply = self.outbound.call(request).await.map_err(|error| failed(error.to_string()))?;
        if reply.status().is_success() {
            return Ok(());
        }
        match serde_json::from_slice(reply.body()).unwrap_or_default() {
            Refusal { code } if BAD_NUMBER.contains(&code) => {
                Err(OpError::invalid("That number cannot be sent a text message."))
            }
            Refusal { code } => Err(failed(format!("it answered {} with the error {code}", reply.status()))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_read_as_people_write_it() {
        for written in
            ["+44 20 7946 0000", "0044 (20) 7946-0000", "+44 (0)20.7946.0000", "\u{a0}+442079460000 "]
        {
            assert_eq!(written.parse::<PhoneNumber>().unwrap().0, "+442079460000", "{written}");
        }
        for written in ["020 7946 0000", "+0123456789", "+44", "+4420794600001234", "+44207946000x", ""] {
            assert!(written.parse::<PhoneNumber>().is_err(), "{written}");
        }
    }
}
