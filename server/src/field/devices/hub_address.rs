//! Which address each device has for the hub, and what to tell one whose address is out of date.

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::moved::Moved;

use crate::base::db::{DbResult, Tx, sql};
use crate::directory::devices::{self, Device};
use crate::platform::state::Platform;
use crate::sign_in::oauth::dpop::Proof;

/// Records the address that the device has called, if it is not the one that it called before.
pub async fn note(tx: &mut Tx, device: &Device, proof: &Proof) -> DbResult<()> {
    if proof.address.is_some() && proof.address != device.hub_address {
        sql!("UPDATE devices SET hub_address = $2 WHERE id = $1", device.id, proof.address).run(tx).await?;
    }
    Ok(())
}

/// The signed notice of a move, if the agent lacks the current address or still has a retired one.
/// `addresses` are those in its request.
pub fn notice_of_move(platform: &Platform, proof: &Proof, addresses: &[HubAddress]) -> Option<String> {
    let known = if addresses.is_empty() { proof.address.as_slice() } else { addresses };
    let retired: Vec<HubAddress> =
        known.iter().filter(|address| platform.former_addresses.is_retired(address)).cloned().collect();
    if *known.first()? == platform.issuer && retired.is_empty() {
        return None;
    }
    let moved = Moved { proof: proof.claims.jti.clone(), address: platform.issuer.clone(), retired };
    moved.may_be_followed_from(proof.address.as_ref()).then(|| platform.keys.sign_move(&moved))
}

/// The former address by which the device with this key knows the hub, if it has not followed a move.
///
/// An agent of the first release never follows one, and accepts a sign-in only from the issuer that it enrolled
/// at.
pub async fn former(platform: &Platform, jkt: Digest) -> DbResult<Option<HubAddress>> {
    let Some(device) = devices::with_key(&mut platform.db.read(), jkt).await? else { return Ok(None) };
    let addresses = &platform.former_addresses;
    // A device with no address has not synced since before the history began.
    let address = device.hub_address.or_else(|| addresses.served().last().cloned());
    let is_served =
        |address: &HubAddress| addresses.serves(address.as_str()) || addresses.may_be_known_to(jkt, address);
    Ok(address.filter(|address| *address != platform.issuer && is_served(address)))
}
