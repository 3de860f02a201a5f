//! Enrols the device, for the first time or after its keys were lost.

use fieldpass_protocol::enroll::{DeviceCertificate, EnrollRequest, EnrollResponse, Enrolled};
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::link::EnrollmentLink;
use fieldpass_protocol::sync::DeviceStanding;
use fieldpass_protocol::trust::Epoch;
use fieldpass_protocol::{VERSION, address, json};
use rusqlite::Connection;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::hub_client::{Call, Caller};
use crate::hub_time::TimeAnchor;
use crate::state::{self, not_allowed};
use crate::store::metadata::{self, ChainState, DeviceKeys, Identity, LastSync, PendingEnrollment};
use crate::store::queue::{self, Stage};
use crate::store::{files, operators, retention};
use crate::vault::Vault;

impl Agent {
    /// Enrols this device with a Plant Head's link. Safe to repeat with the same link.
    ///
    /// A device whose keys are gone enrols as a new one. Its unsent work stays, and the next sync hands
    /// it to the quarantine of the plant where it was captured.
    ///
    /// An enrolled device that is given a link of its own hub at a new address follows the hub there. It stays
    /// the same device, and the link is not spent.
    pub async fn enroll(&self, link: &str) -> Result<DeviceId> {
        self.shared.signals.until_suspended(self.by_device_date().redeem_link(link)).await
    }

    async fn redeem_link(&self, link: &str) -> Result<DeviceId> {
        let link: EnrollmentLink = link
            .parse()
            .map_err(|cause| Error::Input(format!("The enrolment link is not valid: {cause}.")))?;
        let _lock = self.lock_job("enroll").await;
        let earlier: Option<Identity> = self.store().read(metadata::get)?;
        if let Some(earlier) = &earlier
            && self.has_keys(earlier)?
        {
            let is_new_address = link.root == earlier.root.0.thumbprint()
                && link.secret.digest() != earlier.link
                && earlier.addresses().all(|known| *known != link.hub);
            let has_moved = is_new_address && self.follow_hub_to(&link.hub).await?;
            return match earlier.is_revoked() {
                true => Err(state::revoked()),
                false if has_moved || earlier.link == link.secret.digest() => Ok(earlier.device()),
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
        let call = Call::post(address::ENROLL, "application/json", json::to_string(&request).into_bytes());
        let reply = self
            .call_with_retries(
                Caller { hub: &link.hub, former_addresses: &[], keys: &keys, certificate: None },
                &call,
            )
            .await?;

        let EnrollResponse { root, answer } =
            serde_json::from_slice(&reply.body).map_err(Error::unverified)?;
        if root.0.thumbprint() != link.root {
            return Err(Error::unverified("its key is not the one in the link"));
        }
        let (enrolled, epoch): (Enrolled, _) =
            root.verify_since(Epoch::default(), &answer).map_err(Error::unverified)?;
        reply.check_answers(&enrolled.proof)?;
        let certified: DeviceCertificate = root.verify(&enrolled.certificate).map_err(Error::unverified)?;
        if certified.jkt != keys.public.thumbprint() {
            return Err(Error::unverified("it certifies another key"));
        }
        let identity = Identity {
            hub: link.hub,
            former_addresses: Vec::new(),
            root,
            epoch,
            keys,
            certified,
            certificate: enrolled.certificate,
            link: link.secret.digest(),
            standing: DeviceStanding::Active,
        };
        let time = TimeAnchor::certain(enrolled.time, &self.host().clock.read());
        self.store().write(|tx| store_identity(tx, &identity, earlier.as_ref(), &time))?;

        // The device is enrolled now, whether or not these succeed.
        let _ = self.store().folder.set_spare_identity(Some(&identity));
        if let Some(earlier) = earlier {
            let _ = self.host().keys.destroy(&earlier.keys.alias);
            let _ = files::remove(&self.store().folder.wipe_order(earlier.device()));
            self.purge_erased_data();
        }
        self.announce_change();
        Ok(identity.device())
    }

    /// Gives up the keys, for a key store that keeps failing without saying that they are gone. The device
    /// can then enrol again, and its unsent work goes to a reviewer.
    ///
    /// It is refused while the keys work or are only locked. It cannot be undone, so ask the operator first.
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

    /// The keys to enrol with. They are stored before the request is sent, because if its reply is lost only
    /// the same keys can repeat it.
    fn keys_for(&self, link: &EnrollmentLink) -> Result<DeviceKeys> {
        let host = &*self.host().keys;
        let pending: Option<PendingEnrollment> = self.store().read(metadata::get)?;
        if let Some(pending) = pending.as_ref().filter(|pending| pending.link == link.secret.digest()) {
            match Vault::open(host, &pending.keys) {
                Err(Error::KeysGone) => {}
                opened => return opened.map(|_| pending.keys.clone()),
            }
        }
        let fresh = PendingEnrollment { link: link.secret.digest(), keys: Vault::create(host)? };
        self.store().write(|tx| metadata::set(tx, &fresh))?;
        if let Some(abandoned) = pending {
            host.destroy(&abandoned.keys.alias)?;
        }
        Ok(fresh.keys)
    }
}

fn store_identity(
    tx: &Connection,
    identity: &Identity,
    earlier: Option<&Identity>,
    time: &TimeAnchor,
) -> Result<()> {
    match metadata::get::<Identity>(tx)?.map(|present| present.device()) {
        Some(present) if present == identity.device() => return Ok(()),
        present if present != earlier.map(Identity::device) => {
            return Err(Error::Failed("Another process has enrolled this device meanwhile.".into()));
        }
        _ => {}
    }
    // Nothing sealed under the old keys can be opened here again. Captures that the hub has are deleted. The
    // rest are queued, and the hub opens them with the key that it has in escrow.
    operators::remove_all(tx)?;
    retention::drop_stages(tx, &[Stage::Held, Stage::Settled])?;
    queue::queue_again(tx, &[Stage::Incomplete, Stage::Stranded])?;
    metadata::remove::<PendingEnrollment>(tx)?;
    metadata::remove::<LastSync>(tx)?;
    metadata::set(tx, &ChainState::new(identity.device(), 1, time.clone()))?;
    metadata::set(tx, identity)
}
