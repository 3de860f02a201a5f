//! Passkeys (WebAuthn), as a second factor. A ceremony's state travels in the page's ticket, and is used once.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::Uuid;
use fieldpass_protocol::{json, random};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use webauthn_rs::prelude::{Passkey, PasskeyAuthentication, PasskeyRegistration, Webauthn, WebauthnBuilder};

use super::{FactorKind, NewFactor, seal_context};
use crate::base::db::sql;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::FactorId;
use crate::platform::keys::Keys;
use crate::platform::limits::tries::{Attempt, AttemptLimit};
use crate::platform::state::Platform;
use crate::sign_in::accounts::credentials::Credentials;

/// `None` if the hub's public address is an IP address, for which browsers make no passkeys.
fn relying_party(issuer: &HubAddress) -> Option<Webauthn> {
    let origin = issuer.url("/");
    WebauthnBuilder::new(origin.domain()?, &origin).ok()?.rp_name("Fieldpass").build().ok()
}

fn stored_passkeys(keys: &Keys, credentials: &Credentials) -> OpResult<Vec<(FactorId, Passkey)>> {
    let factors = credentials.of_kind(FactorKind::Passkey);
    factors
        .map(|factor| {
            Ok((factor.id, serde_json::from_slice(&factor.secret(keys)?).map_err(OpError::internal)?))
        })
        .collect()
}

fn read<T: DeserializeOwned>(answer: &str) -> OpResult<T> {
    serde_json::from_str(answer)
        .map_err(|_| OpError::invalid("The browser gave no passkey. It needs JavaScript for that."))
}

/// The start of a WebAuthn ceremony. Both fields are `None` if the page cannot offer a passkey.
pub struct PasskeyOffer<T> {
    /// Goes in the page's ticket.
    pub state: Option<T>,
    /// For the browser, as JSON.
    pub options: Option<String>,
}

impl<T> PasskeyOffer<T> {
    const NONE: Self = Self { state: None, options: None };

    fn new(state: T, options: &impl Serialize) -> Self {
        Self { state: Some(state), options: Some(json::to_string(options)) }
    }
}

#[derive(Serialize, Deserialize)]
pub struct PasskeyEnrolment(PasskeyRegistration);

impl PasskeyEnrolment {
    pub fn begin(platform: &Platform, credentials: &Credentials) -> OpResult<PasskeyOffer<Self>> {
        let Some(party) = relying_party(&platform.issuer) else { return Ok(PasskeyOffer::NONE) };
        let handle = Uuid::from_bytes(Digest::of(credentials.factor_set().as_bytes()).prefix());
        let user = &credentials.user;
        let known = stored_passkeys(&platform.keys, credentials)?
            .iter()
            .map(|(_, key)| key.cred_id().clone())
            .collect();
        let (options, state) = party
            .start_passkey_registration(handle, &user.email.to_string(), &user.name, Some(known))
            .map_err(OpError::internal)?;
        Ok(PasskeyOffer::new(Self(state), &options))
    }

    pub fn finish(&self, issuer: &HubAddress, answer: &str, label: String) -> OpResult<NewFactor> {
        let party = relying_party(issuer).ok_or_else(|| OpError::not_found("passkey"))?;
        let key = (party.finish_passkey_registration(&read(answer)?, &self.0))
            .map_err(|cause| OpError::invalid(format!("That passkey cannot be used: {cause}.")))?;
        Ok(NewFactor { kind: FactorKind::Passkey, label, secret: json::to_string(&key).into(), last_step: 0 })
    }
}

#[derive(Serialize, Deserialize)]
pub struct PasskeyChallenge {
    state: PasskeyAuthentication,
    id: String,
}

impl PasskeyChallenge {
    pub fn begin(platform: &Platform, credentials: &Credentials) -> OpResult<PasskeyOffer<Self>> {
        let keys: Vec<Passkey> =
            stored_passkeys(&platform.keys, credentials)?.into_iter().map(|(_, key)| key).collect();
        let Some(party) = relying_party(&platform.issuer).filter(|_| !keys.is_empty()) else {
            return Ok(PasskeyOffer::NONE);
        };
        let (options, state) = party.start_passkey_authentication(&keys).map_err(OpError::internal)?;
        Ok(PasskeyOffer::new(Self { state, id: random::text::<16>() }, &options))
    }

    pub(super) async fn spend(
        &self,
        platform: &Platform,
        credentials: &Credentials,
        answer: &str,
    ) -> OpResult<bool> {
        let answer = read(answer)?;
        let result = relying_party(&platform.issuer)
            .and_then(|party| party.finish_passkey_authentication(&answer, &self.state).ok());
        let Some(result) = result else { return Ok(false) };
        // Read the passkeys again, since one may have been removed while the page was open.
        let found = stored_passkeys(&platform.keys, credentials)?
            .into_iter()
            .find(|(_, key)| key.cred_id() == result.cred_id());
        let Some((id, mut key)) = found else { return Ok(false) };
        key.update_credential(&result);
        let mut tx = platform.db.begin().await?;
        let sealed = platform.keys.master.seal(&seal_context(id), json::to_string(&key).as_bytes());
        if AttemptLimit::once(&platform.keys, &self.id).take(&mut tx).await? == Attempt::Refused {
            return Ok(false);
        }
        let is_there =
            sql!("UPDATE factors SET sealed = $2, used_at = $3 WHERE id = $1", id, sealed, platform.now())
                .run(&mut tx)
                .await?
                == 1;
        tx.commit().await?;
        Ok(is_there)
    }
}
