//! Passkeys (WebAuthn), as a second factor. A ceremony's state travels in the page's ticket, and is used once.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::Uuid;
use fieldpass_protocol::{json, random};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use webauthn_rs::prelude::{Passkey, PasskeyAuthentication, PasskeyRegistration, Webauthn, WebauthnBuilder};

use super::{FactorId, FactorKind, NewFactor, place};
use crate::base::db::sql;
use crate::fronts::hub::Hub;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::limits::tries::{Allowance, Try};
use crate::sign_in::accounts::credentials::Credentials;

/// `None` if the hub's public address is an IP address, for which browsers make no passkeys.
fn relying_party(hub: &Hub) -> Option<Webauthn> {
    let origin = hub.issuer.url("/");
    WebauthnBuilder::new(origin.domain()?, &origin).ok()?.rp_name("Fieldpass").build().ok()
}

fn stored(hub: &Hub, credentials: &Credentials) -> Outcome<Vec<(FactorId, Passkey)>> {
    let each = credentials.of_kind(FactorKind::Passkey);
    each.map(|factor| {
        Ok((factor.id, serde_json::from_slice(&factor.secret(hub)?).map_err(Problem::internal)?))
    })
    .collect()
}

fn read<T: DeserializeOwned>(answer: &str) -> Outcome<T> {
    serde_json::from_str(answer)
        .map_err(|_| Problem::invalid("The browser gave no passkey. It needs JavaScript for that."))
}

/// The state, and the options for the browser as JSON.
pub type Begun<T> = Option<(T, String)>;

#[derive(Serialize, Deserialize)]
pub struct Making(PasskeyRegistration);

impl Making {
    pub fn begin(hub: &Hub, credentials: &Credentials) -> Outcome<Begun<Self>> {
        let Some(party) = relying_party(hub) else { return Ok(None) };
        let (handle, user) =
            (Uuid::from_bytes(Digest::of(credentials.ring().as_bytes()).prefix()), &credentials.user);
        let known = stored(hub, credentials)?.iter().map(|(_, key)| key.cred_id().clone()).collect();
        let (options, state) = party
            .start_passkey_registration(handle, &user.email.to_string(), &user.name, Some(known))
            .map_err(Problem::internal)?;
        Ok(Some((Self(state), json::to_string(&options))))
    }

    pub fn finish(&self, hub: &Hub, answer: &str, label: String) -> Outcome<NewFactor> {
        let party = relying_party(hub).ok_or_else(|| Problem::not_found("passkey"))?;
        let key = (party.finish_passkey_registration(&read(answer)?, &self.0))
            .map_err(|cause| Problem::invalid(format!("That passkey cannot be used: {cause}.")))?;
        Ok(NewFactor { kind: FactorKind::Passkey, label, secret: json::to_string(&key).into(), last_step: 0 })
    }
}

#[derive(Serialize, Deserialize)]
pub struct Asking {
    state: PasskeyAuthentication,
    id: String,
}

impl Asking {
    pub fn begin(hub: &Hub, credentials: &Credentials) -> Outcome<Begun<Self>> {
        let keys: Vec<Passkey> = stored(hub, credentials)?.into_iter().map(|(_, key)| key).collect();
        let Some(party) = relying_party(hub).filter(|_| !keys.is_empty()) else { return Ok(None) };
        let (options, state) = party.start_passkey_authentication(&keys).map_err(Problem::internal)?;
        Ok(Some((Self { state, id: random::text::<16>() }, json::to_string(&options))))
    }

    pub(super) async fn spend(&self, hub: &Hub, credentials: &Credentials, answer: &str) -> Outcome<bool> {
        let answer = read(answer)?;
        let result = relying_party(hub)
            .and_then(|party| party.finish_passkey_authentication(&answer, &self.state).ok());
        let Some(result) = result else { return Ok(false) };
        // Among those of now, since one may have been removed while the page was open.
        let found = stored(hub, credentials)?.into_iter().find(|(_, key)| key.cred_id() == result.cred_id());
        let Some((id, mut key)) = found else { return Ok(false) };
        key.update_credential(&result);
        let (mut tx, sealed) =
            (hub.db.begin().await?, hub.keys.master.seal(&place(id), json::to_string(&key).as_bytes()));
        if Allowance::once(hub, &self.id).take(&mut tx).await? == Try::Refused {
            return Ok(false);
        }
        let is_there =
            sql!("UPDATE factors SET sealed = $2, used_at = $3 WHERE id = $1", id, sealed, hub.now())
                .run(&mut tx)
                .await?
                == 1;
        tx.commit().await?;
        Ok(is_there)
    }
}
