//! A code by text message, which verifies a number, and where allowed stands in for a factor.

use fieldpass_protocol::time::{DAY, HOUR, MINUTE, Timestamp};
use fieldpass_protocol::{json, random};
use serde::{Deserialize, Serialize};

use super::code::DigitCode;
use super::{FactorKind, NewFactor};
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::FactorId;
use crate::platform::limits::tries::{Attempt, AttemptLimit};
use crate::platform::notices::PhoneNumber;
use crate::platform::state::Platform;
use crate::sign_in::accounts::credentials::Credentials;

/// Travels in the page's ticket.
#[derive(Serialize, Deserialize)]
pub struct TextedCode {
    pub number: PhoneNumber,
    /// The verified number that it went to, if it did.
    factor: Option<FactorId>,
    code: DigitCode,
    until: Timestamp,
    id: String,
}

impl TextedCode {
    pub async fn to_new_number(
        platform: &Platform,
        credentials: &Credentials,
        number: PhoneNumber,
    ) -> OpResult<Self> {
        let texter = platform
            .texter
            .as_ref()
            .ok_or_else(|| OpError::conflict("The hub's settings have no [sms]. Tell IT."))?;
        texter.must_reach(&number)?;
        // Each message costs money, and the sender chooses the number.
        let mut tx = platform.db.begin().await?;
        for (name, limit, span, refusal) in [
            (
                format!("texts for {}", credentials.account.id),
                3,
                HOUR,
                "You have been sent three codes. Wait an hour.",
            ),
            (
                format!("texts to {}", json::to_string(&number)),
                10,
                DAY,
                "That number has been sent ten codes today.",
            ),
            (
                format!("texts of {}", credentials.user.org_id),
                2000,
                DAY,
                "Your organisation has used its text messages for today.",
            ),
        ] {
            AttemptLimit::new(&platform.keys, &name, limit, span).must_take(&mut tx, refusal).await?;
        }
        tx.commit().await?;
        let code = DigitCode::of_digits(6);
        texter
            .send(&number, &format!("{} is your Fieldpass code. Give it to nobody.", code.expose()))
            .await?;
        Ok(Self { number, factor: None, code, until: platform.now() + 10 * MINUTE, id: random::text::<16>() })
    }

    pub async fn to_own_number(platform: &Platform, credentials: &Credentials) -> OpResult<Self> {
        let phone = credentials
            .of_kind(FactorKind::Phone)
            .next()
            .ok_or_else(|| OpError::not_found("phone number of yours"))?;
        let number = serde_json::from_slice(&phone.secret(&platform.keys)?).map_err(OpError::internal)?;
        Ok(Self { factor: Some(phone.id), ..Self::to_new_number(platform, credentials, number).await? })
    }

    pub(super) async fn spend(
        &self,
        platform: &Platform,
        credentials: &Credentials,
        code: &DigitCode,
    ) -> OpResult<bool> {
        let is_still_theirs =
            self.factor.is_none_or(|id| credentials.factors.iter().any(|factor| factor.id == id));
        Ok(is_still_theirs
            && *code == self.code
            && platform.now() < self.until
            && AttemptLimit::once(&platform.keys, &self.id).take_now(&platform.db).await? != Attempt::Refused)
    }

    pub(super) fn as_factor(&self) -> NewFactor {
        let label = format!("ending in {}", self.number.ending());
        let secret = json::to_string(&self.number).into();
        NewFactor { kind: FactorKind::Phone, label, secret, last_step: 0 }
    }
}
