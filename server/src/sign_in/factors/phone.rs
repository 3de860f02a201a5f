//! Codes sent by text message. One verifies a phone number and, where allowed, stands in for a second factor.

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

/// A code that has been sent. It is kept in the page's sealed ticket.
#[derive(Serialize, Deserialize)]
pub struct TextedCode {
    pub number: PhoneNumber,
    /// The phone factor that it was sent to. `None` for a number that is not yet verified.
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
        let sms_sender = platform
            .sms_sender
            .as_ref()
            .ok_or_else(|| OpError::conflict("The hub's settings have no [sms]. Tell IT."))?;
        sms_sender.must_reach(&number)?;
        // Each message costs money, and the sender chooses the number.
        let mut tx = platform.db.begin().await?;
        let limit = |name: String, most, span| AttemptLimit::new(&platform.keys, &name, most, span);
        let by_account = limit(format!("texts for {}", credentials.account.id), 3, HOUR);
        by_account.must_take(&mut tx, "You have been sent three codes. Wait an hour.").await?;
        let by_number = limit(format!("texts to {}", json::to_string(&number)), 10, DAY);
        by_number.must_take(&mut tx, "That number has been sent ten codes today.").await?;
        let by_org = limit(format!("texts of {}", credentials.user.org_id), 2000, DAY);
        by_org.must_take(&mut tx, "Your organisation has used its text messages for today.").await?;
        tx.commit().await?;
        let code = DigitCode::of_digits(6);
        sms_sender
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
