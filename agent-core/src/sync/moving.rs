//! Follows the hub to a new address, on a notice that its root key has signed.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::moved::Moved;
use fieldpass_protocol::sync::DeviceStanding;

use super::Report;
use super::outgoing::Plan;
use crate::agent::Agent;
use crate::error::Result;
use crate::operator::Operator;
use crate::state;
use crate::store::metadata::{self, Identity};
use crate::store::operators;
use crate::vault::Vault;

impl Agent {
    /// Asks at `address` whether the hub has moved there, and follows it if so. Returns whether it has.
    ///
    /// Anyone can make a link that names the hub's root key. So the request carries no captures.
    pub(crate) async fn follow_hub_to(&self, address: &HubAddress) -> Result<bool> {
        let plan = Plan { other_address: Some(address.clone()), ..Plan::default() };
        self.round(plan, &mut Report::default()).await.map_err(|failure| failure.error)?;
        self.shared.signals.notify_new_work();
        Ok(self.store().read(state::identity)?.hub == *address)
    }

    pub(super) fn store_move(&self, device: DeviceId, vault: Option<&Vault>, moved: &Moved) -> Result<()> {
        self.store().write(|tx| {
            let stored = metadata::get::<Identity>(tx)?.filter(|stored| stored.device() == device);
            let Some(stored) = stored else { return Ok(()) };
            // Tokens name their issuer, and apps will now expect the new one.
            if let Some(vault) = vault.filter(|_| stored.hub != moved.address) {
                for operator in operators::all(tx, vault)? {
                    operators::save(tx, vault, &Operator { is_stale: true, ..operator })?;
                }
            }
            let former_addresses = moved.former_among(stored.addresses());
            let identity = Identity { hub: moved.address.clone(), former_addresses, ..stored };
            if identity.standing != DeviceStanding::Wiped {
                // A failure is ignored, because the spare copy is only for when the database is destroyed.
                let _ = self.store().folder.set_spare_identity(Some(&identity));
            }
            metadata::set(tx, &identity)
        })
    }
}
