//! A code by text message, which verifies a number, and where allowed stands in for a factor.

use fieldpass_protocol::time::{DAY, HOUR, MINUTE, Timestamp};
use fieldpass_protocol::{json, random};
use serde::{Deserialize, Serialize};

use super::code::Code;
use super::{FactorId, FactorKind, NewFactor};
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::limits::tries::{Allowance, Try};
use crate::platform::notices::PhoneNumber;
use crate::sign_in::accounts::credentials::Credentials;

/// Travels in the page's ticket.
#[derive(Serialize, Deserialize)]
pub struct Texted {
    pub number: PhoneNumber,
    /// The verified number that it went to, if it did.
    factor: Option<FactorId>,
    code: Code,
    until: Timestamp,
    id: String,
}

impl Texted {
    pub async fn to_new_number(hub: &Hub, credentials: &Credentials, number: PhoneNumber) -> Outcome<Self> {
        let texter = hub
            .texter
            .as_ref()
            .ok_or_else(|| Problem::conflict("The hub's settings have no [sms]. Tell IT."))?;
        texter.must_reach(&number)?;
        // Each message costs money, and the sender chooses the number.
        let mut tx = hub.db.begin().await?;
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
            Allowance::new(hub, &name, limit, span).must_take(&mut tx, refusal).await?;
        }
        tx.commit().await?;
        let code = Code::of_digits(6);
        texter
            .send(&number, &format!("{} is your Fieldpass code. Give it to nobody.", code.expose()))
            .await?;
        Ok(Self { number, factor: None, code, until: hub.now() + 10 * MINUTE, id: random::text::<16>() })
    }

    pub async fn to_own_number(hub: &Hub, credentials: &Credentials) -> Outcome<Self> {
        let phone = credentials
            .of_kind(FactorKind::Phone)
            .next()
            .ok_or_else(|| Problem::not_found("phone number of yours"))?;
        let number = serde_json::from_slice(&phone.secret(hub)?).map_err(Problem::internal)?;
        Ok(Self { factor: Some(phone.id), ..Self::to_new_number(hub, credentials, number).await? })
    }

    pub(super) async fn spend(&self, hub: &Hub, credentials: &Credentials, code: &Code) -> Outcome<bool> {
        let is_still_theirs =
            self.factor.is_none_or(|id| credentials.factors.iter().any(|factor| factor.id == id));
        Ok(is_still_theirs
            && *code == self.code
            && hub.now() < self.until
            && Allowance::once(hub, &self.id).take_now(hub).await? != Try::Refused)
    }

    pub(super) fn as_factor(&self) -> NewFactor {
        let (label, secret) =
            (format!("ending in {}", self.number.ending()), json::to_string(&self.number).into());
        NewFactor { kind: FactorKind::Phone, label, secret, last_step: 0 }
    }
}
