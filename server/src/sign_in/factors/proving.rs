//! Checking what a person shows. Five wrong codes of any kind stop all codes for half an hour; passkeys go on working.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::time::MINUTE;
use serde_json::json;

use super::code::Code;
use super::passkeys::Asking;
use super::phone::Texted;
use super::{FactorKind, NewFactor, Proof, backup_codes, totp};
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::limits::tries::{Allowance, Try};
use crate::sign_in::accounts::News;
use crate::sign_in::accounts::credentials::Credentials;

const LOCKED: &str = "There have been five wrong codes. Wait 30 minutes.";

pub struct Prover<'a> {
    pub hub: &'a Hub,
    pub credentials: &'a Credentials,
    pub origin: &'a Origin,
}

impl Prover<'_> {
    fn guesses(&self) -> Allowance {
        Allowance::new(self.hub, &format!("codes for {}", self.credentials.ring()), 5, 30 * MINUTE)
    }

    async fn guess(&self) -> Outcome<Try> {
        self.guesses().take_now(self.hub).await?.or_refuse(LOCKED)
    }

    /// `what` names the kind for the log. Only a wrong guess is an error.
    async fn settle(&self, taken: Try, what: &str, is_right: bool, wrong: &str) -> Outcome<()> {
        let (mut tx, now, own) =
            (self.hub.db.begin().await?, self.hub.now(), std::slice::from_ref(&self.credentials.user));
        let event = if is_right { Event::FactorProved } else { Event::FactorFailed };
        News { event, details: json!({ "kind": what }), words: None }
            .spread(&mut tx, own, self.origin, now)
            .await?;
        if is_right {
            self.guesses().restore(&mut tx).await?;
        } else if taken == Try::Last {
            let body = "Someone passed the first step of your sign-in, and then gave five wrong codes. If that was not you, change your password and tell IT.";
            let words = Some(("Codes for your account are locked for 30 minutes".into(), body.into()));
            News { event: Event::AccountLocked, details: json!({ "by": "code" }), words }
                .spread(&mut tx, own, self.origin, now)
                .await?;
        }
        tx.commit().await?;
        if is_right { Ok(()) } else { Err(Problem::invalid(if taken == Try::Last { LOCKED } else { wrong })) }
    }

    fn proof(&self, kind: FactorKind) -> Proof {
        Proof { ring: self.credentials.ring().clone(), kind, at: self.hub.now() }
    }

    pub async fn by_code(&self, code: &Code, texted: Option<&Texted>) -> Outcome<Proof> {
        let (taken, Self { hub, credentials, .. }) = (self.guess().await?, self);
        let (kind, is_right) = match texted {
            _ if code.expose().len() == backup_codes::DIGITS => {
                (FactorKind::Backup, backup_codes::spend(hub, credentials, code).await?)
            }
            Some(texted) if texted.spend(hub, credentials, code).await? => (FactorKind::Phone, true),
            _ => (FactorKind::Totp, totp::spend(hub, credentials, code).await?),
        };
        let wrong =
            "That code is wrong, has run out or has been used. An app shows a new one every 30 seconds.";
        self.settle(taken, if is_right { kind.as_str() } else { "code" }, is_right, wrong)
            .await
            .map(|()| self.proof(kind))
    }

    pub async fn by_passkey(&self, asking: &Asking, answer: &str) -> Outcome<Proof> {
        let (kind, is_right) = (FactorKind::Passkey, asking.spend(self.hub, self.credentials, answer).await?);
        self.settle(Try::Allowed, kind.as_str(), is_right, "That passkey was not accepted. Try again.")
            .await
            .map(|()| self.proof(kind))
    }

    pub async fn new_number(&self, code: &Code, texted: &Texted) -> Outcome<NewFactor> {
        let (taken, is_right) = (self.guess().await?, texted.spend(self.hub, self.credentials, code).await?);
        let wrong = "That is not the code in the latest message, or it is more than 10 minutes old.";
        self.settle(taken, "new_phone", is_right, wrong).await.map(|()| texted.as_factor())
    }

    /// Returns what shows, later in the flow, that this recovery's code was given.
    pub async fn recovery(&self, code: &Code) -> Outcome<Option<Digest>> {
        let (taken, own) = (self.guess().await?, self.credentials.own_ring.as_ref());
        let accepted = own.filter(|own| own.accepts(self.hub, code)).and_then(|own| own.code);
        let wrong =
            "That is not the code that IT gave you, or it is more than a day old. Ask them for a new one.";
        self.settle(taken, "recovery_code", accepted.is_some(), wrong).await.map(|()| accepted)
    }
}
