//! Checks the second factor that a person shows. Five wrong codes of any kind lock all codes for half an
//! hour. Passkeys keep working.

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
use crate::sign_in::accounts::credentials::Credentials;
use crate::sign_in::accounts::{AccountEvent, AccountNotice};

const LOCKED: &str = "There have been five wrong codes. Wait 30 minutes.";

pub struct FactorChecker<'a> {
    platform: &'a Platform,
    credentials: &'a Credentials,
    origin: &'a Origin,
}

impl<'a> FactorChecker<'a> {
    pub fn new(platform: &'a Platform, credentials: &'a Credentials, origin: &'a Origin) -> Self {
        Self { platform, credentials, origin }
    }

    fn attempt_limit(&self) -> AttemptLimit {
        AttemptLimit::new(
            &self.platform.keys,
            &format!("codes for {}", self.credentials.factor_set()),
            5,
            30 * MINUTE,
        )
    }

    async fn take_attempt(&self) -> OpResult<Attempt> {
        self.attempt_limit().take_now(&self.platform.db).await?.or_refuse(LOCKED)
    }

    /// Writes the audit entry, and resets the attempt limit after a right answer. A wrong answer is an error.
    async fn record_outcome(
        &self,
        attempt: Attempt,
        logged_kind: &str,
        is_right: bool,
        refusal: &str,
    ) -> OpResult<()> {
        let mut tx = self.platform.db.begin().await?;
        let now = self.platform.now();
        let membership = std::slice::from_ref(&self.credentials.user);
        let event = if is_right { Event::FactorProved } else { Event::FactorFailed };
        AccountEvent { event, details: json!({ "kind": logged_kind }), notice: None }
            .record_for(&mut tx, membership, self.origin, now)
            .await?;
        if is_right {
            self.attempt_limit().restore(&mut tx).await?;
        } else if attempt == Attempt::Last {
            let body = "Someone passed the first step of your sign-in, and then gave five wrong codes. If that was not you, change your password and tell IT.";
            let notice = Some(AccountNotice::new("Codes for your account are locked for 30 minutes", body));
            AccountEvent { event: Event::AccountLocked, details: json!({ "by": "code" }), notice }
                .record_for(&mut tx, membership, self.origin, now)
                .await?;
        }
        tx.commit().await?;
        if is_right {
            Ok(())
        } else {
            Err(OpError::invalid(if attempt == Attempt::Last { LOCKED } else { refusal }))
        }
    }

    fn proof(&self, kind: FactorKind) -> FactorProof {
        self.credentials.proof_by(kind, self.platform.now())
    }

    pub async fn by_code(&self, code: &DigitCode, texted: Option<&TextedCode>) -> OpResult<FactorProof> {
        let attempt = self.take_attempt().await?;
        let Self { platform, credentials, .. } = self;
        let (kind, is_right) = match texted {
            _ if code.expose().len() == backup_codes::DIGITS => {
                (FactorKind::Backup, backup_codes::spend(platform, credentials, code).await?)
            }
            Some(texted) if texted.spend(platform, credentials, code).await? => (FactorKind::Phone, true),
            _ => (FactorKind::Totp, totp::spend(platform, credentials, code).await?),
        };
        let refusal =
            "That code is wrong, has run out or has been used. An app shows a new one every 30 seconds.";
        self.record_outcome(attempt, if is_right { kind.as_str() } else { "code" }, is_right, refusal)
            .await
            .map(|()| self.proof(kind))
    }

    pub async fn by_passkey(&self, challenge: &PasskeyChallenge, answer: &str) -> OpResult<FactorProof> {
        let kind = FactorKind::Passkey;
        let is_right = challenge.spend(self.platform, self.credentials, answer).await?;
        self.record_outcome(
            Attempt::Allowed,
            kind.as_str(),
            is_right,
            "That passkey was not accepted. Try again.",
        )
        .await
        .map(|()| self.proof(kind))
    }

    pub async fn new_number(&self, code: &DigitCode, texted: &TextedCode) -> OpResult<NewFactor> {
        let attempt = self.take_attempt().await?;
        let is_right = texted.spend(self.platform, self.credentials, code).await?;
        let refusal = "That is not the code in the latest message, or it is more than 10 minutes old.";
        self.record_outcome(attempt, "new_phone", is_right, refusal).await.map(|()| texted.as_factor())
    }

    /// Checks IT's recovery code. Returns its digest, which shows later in the flow that the code was given.
    pub async fn recovery(&self, code: &DigitCode) -> OpResult<Option<Digest>> {
        let attempt = self.take_attempt().await?;
        let separate = self.credentials.separate_factors.as_ref();
        let accepted = separate
            .filter(|separate| separate.accepts(self.platform, code))
            .and_then(|separate| separate.code);
        let refusal =
            "That is not the code that IT gave you, or it is more than a day old. Ask them for a new one.";
        self.record_outcome(attempt, "recovery_code", accepted.is_some(), refusal).await.map(|()| accepted)
    }
}
