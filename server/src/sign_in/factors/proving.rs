//! Checking what a person shows. Five wrong codes of any kind stop all codes for half an hour; passkeys go on working.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::time::MINUTE;
use serde_json::json;

use super::code::DigitCode;
use super::passkeys::PasskeyChallenge;
use super::phone::TextedCode;
use super::{FactorKind, FactorProof, NewFactor, backup_codes, totp};
use crate::platform::audit::Event;
use crate::platform::error::{OpError, OpResult};
use crate::platform::limits::tries::{Attempt, AttemptLimit};
use crate::platform::origin::Origin;
use crate::platform::state::Platform;
use crate::sign_in::accounts::AccountEvent;
use crate::sign_in::accounts::credentials::Credentials;

const LOCKED: &str = "There have been five wrong codes. Wait 30 minutes.";

pub struct FactorChecker<'a> {
    pub platform: &'a Platform,
    pub credentials: &'a Credentials,
    pub origin: &'a Origin,
}

impl FactorChecker<'_> {
    fn guesses(&self) -> AttemptLimit {
        AttemptLimit::new(
            &self.platform.keys,
            &format!("codes for {}", self.credentials.factor_set()),
            5,
            30 * MINUTE,
        )
    }

    async fn guess(&self) -> OpResult<Attempt> {
        self.guesses().take_now(&self.platform.db).await?.or_refuse(LOCKED)
    }

    /// `what` names the kind for the log. Only a wrong guess is an error.
    async fn settle(&self, taken: Attempt, what: &str, is_right: bool, wrong: &str) -> OpResult<()> {
        let mut tx = self.platform.db.begin().await?;
        let now = self.platform.now();
        let own = std::slice::from_ref(&self.credentials.user);
        let event = if is_right { Event::FactorProved } else { Event::FactorFailed };
        AccountEvent { event, details: json!({ "kind": what }), words: None }
            .record_for(&mut tx, own, self.origin, now)
            .await?;
        if is_right {
            self.guesses().restore(&mut tx).await?;
        } else if taken == Attempt::Last {
            let body = "Someone passed the first step of your sign-in, and then gave five wrong codes. If that was not you, change your password and tell IT.";
            let words = Some(("Codes for your account are locked for 30 minutes".into(), body.into()));
            AccountEvent { event: Event::AccountLocked, details: json!({ "by": "code" }), words }
                .record_for(&mut tx, own, self.origin, now)
                .await?;
        }
        tx.commit().await?;
        if is_right {
            Ok(())
        } else {
            Err(OpError::invalid(if taken == Attempt::Last { LOCKED } else { wrong }))
        }
    }

    fn proof(&self, kind: FactorKind) -> FactorProof {
        FactorProof { ring: self.credentials.factor_set().clone(), kind, at: self.platform.now() }
    }

    pub async fn by_code(&self, code: &DigitCode, texted: Option<&TextedCode>) -> OpResult<FactorProof> {
        let taken = self.guess().await?;
        let Self { platform, credentials, .. } = self;
        let (kind, is_right) = match texted {
            _ if code.expose().len() == backup_codes::DIGITS => {
                (FactorKind::Backup, backup_codes::spend(platform, credentials, code).await?)
            }
            Some(texted) if texted.spend(platform, credentials, code).await? => (FactorKind::Phone, true),
            _ => (FactorKind::Totp, totp::spend(platform, credentials, code).await?),
        };
        let wrong =
            "That code is wrong, has run out or has been used. An app shows a new one every 30 seconds.";
        self.settle(taken, if is_right { kind.as_str() } else { "code" }, is_right, wrong)
            .await
            .map(|()| self.proof(kind))
    }

    pub async fn by_passkey(&self, asking: &PasskeyChallenge, answer: &str) -> OpResult<FactorProof> {
        let kind = FactorKind::Passkey;
        let is_right = asking.spend(self.platform, self.credentials, answer).await?;
        self.settle(Attempt::Allowed, kind.as_str(), is_right, "That passkey was not accepted. Try again.")
            .await
            .map(|()| self.proof(kind))
    }

    pub async fn new_number(&self, code: &DigitCode, texted: &TextedCode) -> OpResult<NewFactor> {
        let taken = self.guess().await?;
        let is_right = texted.spend(self.platform, self.credentials, code).await?;
        let wrong = "That is not the code in the latest message, or it is more than 10 minutes old.";
        self.settle(taken, "new_phone", is_right, wrong).await.map(|()| texted.as_factor())
    }

    /// Returns what shows, later in the flow, that this recovery's code was given.
    pub async fn recovery(&self, code: &DigitCode) -> OpResult<Option<Digest>> {
        let taken = self.guess().await?;
        let own = self.credentials.separate_factors.as_ref();
        let accepted = own.filter(|own| own.accepts(self.platform, code)).and_then(|own| own.code);
        let wrong =
            "That is not the code that IT gave you, or it is more than a day old. Ask them for a new one.";
        self.settle(taken, "recovery_code", accepted.is_some(), wrong).await.map(|()| accepted)
    }
}
