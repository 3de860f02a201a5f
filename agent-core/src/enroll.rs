//! Enrolment, the first time or after the keys were lost.

use fieldpass_protocol::enroll::{DeviceCertificate, EnrollRequest, EnrollResponse, Enrolled};
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::link::EnrollmentLink;
use fieldpass_protocol::sync::DeviceStanding;
use fieldpass_protocol::trust::Epoch;
use fieldpass_protocol::{VERSION, address, json};
use rusqlite::Connection;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::hub_client::{Call, Caller, PATIENT_TURN};
use crate::hub_time::Anchor;
use crate::state::{self, not_allowed};
use crate::store::metadata::{self, DeviceKeys, Enrolling, Head, Identity, LastSync};
use crate::store::queue::{self, Stage};
use crate::store::{files, operators, retention};
use crate::vault::Vault;

impl Agent {
    /// Enrols this device with a Plant Head's link. Safe to repeat with the same link.
    ///
    /// A device whose keys are gone enrols as a new one. Its unsent work stays, and the next sync hands
    /// it to the quarantine of the plant where it was captured.
    pub async fn enroll(&self, link: &str) -> Result<DeviceId> {
        self.shared.signals.until_suspended(self.spend_link(link)).await
    }

    async fn spend_link(&self, link: &str) -> Result<DeviceId> {
        let link: EnrollmentLink = link
            .parse()
            .map_err(|cause| Error::Input(format!("The enrolment link is not valid: {cause}.")))?;
        let _turn = self.take_turn("enroll", PATIENT_TURN).await;
        let earlier: Option<Identity> = self.store().read(metadata::get)?;
        if let Some(earlier) = &earlier
            && self.has_keys(earlier)?
        {
            return match earlier.is_revoked() {
                true => Err(state::revoked()),
                false if earlier.link == link.secret.digest() => Ok(earlier.device()),
                false => Err(not_allowed(
                    self.state()?,
                    "This device is enrolled already. To move it, have it revoked and let it sync first.",
                )),
            };
        }

        let keys = self.keys_for(&link)?;
        let request = EnrollRequest {
            version: VERSION,
            secret: link.secret.clone(),
            root: link.root,
            queue_key: self.vault(&keys)?.queue.clone(),
        };
        let call = Call::post(
            link.hub.url(address::ENROLL),
            "application/json",
            json::to_string(&request).into_bytes(),
        );
        let reply =
            self.call_persistently(Caller { hub: &link.hub, keys: &keys, certificate: None }, &call).await?;

        let EnrollResponse { root, answer } = serde_json::from_slice(&reply.body).map_err(Error::unproven)?;
        if root.0.thumbprint() != link.root {
            return Err(Error::unproven("its key is not the one in the link"));
        }
        let (enrolled, epoch): (Enrolled, _) =
            root.verify_since(Epoch::default(), &answer).map_err(Error::unproven)?;
        reply.must_answer(&enrolled.proof)?;
        let certified: DeviceCertificate = root.verify(&enrolled.certificate).map_err(Error::unproven)?;
        if certified.jkt != keys.public.thumbprint() {
            return Err(Error::unproven("it certifies another key"));
        }
        let (hub, certificate, standing) = (link.hub, enrolled.certificate, DeviceStanding::Active);
        let identity =
            Identity { hub, root, epoch, keys, certified, certificate, link: link.secret.digest(), standing };
        let time = Anchor::certain(enrolled.time, &self.host().clock.read());
        self.store().write(|tx| adopt(tx, &identity, earlier.as_ref(), &time))?;

        // The device is enrolled now, whether or not these succeed.
        let _ = self.store().folder.set_spare_identity(Some(&identity));
        if let Some(earlier) = earlier {
            let _ = self.host().keys.destroy(&earlier.keys.alias);
            let _ = files::remove(&self.store().folder.wipe_order(earlier.device()));
            self.clear_traces();
        }
        self.announce_change();
        Ok(identity.device())
    }

    /// The way out of a key store that keeps failing without saying that the keys are gone. The device can
    /// then enrol again, and its unsent work goes to a reviewer. It is refused while the keys work or are
    /// only locked, and cannot be undone, so ask the operator first.
    pub fn abandon_keys(&self) -> Result<()> {
        let identity = self.store().read(state::identity)?;
        self.forget_vault();
        match self.has_keys(&identity) {
            Ok(true) => {
                return Err(not_allowed(
                    self.state()?,
                    "The device's keys work, so there is no need to give them up.",
                ));
            }
            Ok(false) | Err(Error::Failed(_)) => {}
            Err(error) => return Err(error),
        }
        self.store().write(|tx| {
            let mut stored = state::identity(tx)?;
            stored.keys.is_abandoned |= stored.device() == identity.device();
            metadata::set(tx, &stored)
        })?;
        self.announce_change();
        Ok(())
    }

    /// False only when the key store is certain that they are gone.
    pub(crate) fn has_keys(&self, identity: &Identity) -> Result<bool> {
        let keys = &identity.keys;
        if keys.is_abandoned {
            return Ok(false);
        }
        let signs = self.host().keys.sign(&keys.alias, b"fieldpass key check").map(drop).map_err(Error::from);
        match signs.and_then(|()| if keys.wrapped.is_empty() { Ok(()) } else { self.vault(keys).map(drop) }) {
            Err(Error::KeysGone) => Ok(false),
            checked => checked.map(|()| true),
        }
    }

    /// The keys are stored before they are sent, because only they can repeat a request whose reply is lost.
    fn keys_for(&self, link: &EnrollmentLink) -> Result<DeviceKeys> {
        let host = &*self.host().keys;
        let begun: Option<Enrolling> = self.store().read(metadata::get)?;
        if let Some(begun) = begun.as_ref().filter(|begun| begun.link == link.secret.digest()) {
            match Vault::open(host, &begun.keys) {
                Err(Error::KeysGone) => {}
                opened => return opened.map(|_| begun.keys.clone()),
            }
        }
        let enrolling = Enrolling { link: link.secret.digest(), keys: Vault::create(host)? };
        self.store().write(|tx| metadata::set(tx, &enrolling))?;
        if let Some(abandoned) = begun {
            host.destroy(&abandoned.keys.alias)?;
        }
        Ok(enrolling.keys)
    }
}

fn adopt(tx: &Connection, identity: &Identity, earlier: Option<&Identity>, time: &Anchor) -> Result<()> {
    match metadata::get::<Identity>(tx)?.map(|present| present.device()) {
        Some(present) if present == identity.device() => return Ok(()),
        present if present != earlier.map(Identity::device) => {
            return Err(Error::Failed("Another process has enrolled this device meanwhile.".into()));
        }
        _ => {}
    }
    // Nothing sealed under the old keys can be opened here again. What the hub has can go; the rest it
    // can open with the key in escrow.
    operators::remove_all(tx)?;
    retention::drop_stages(tx, &[Stage::Held, Stage::Settled])?;
    queue::queue_again(tx, &[Stage::Incomplete, Stage::Stranded])?;
    metadata::remove::<Enrolling>(tx)?;
    metadata::remove::<LastSync>(tx)?;
    metadata::set(tx, &Head::new(identity.device(), 1, time.clone()))?;
    metadata::set(tx, identity)
}
