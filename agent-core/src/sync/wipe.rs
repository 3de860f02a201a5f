//! Wipes a revoked device, in three steps. Each is stored before the next, so the wipe resumes after a crash.
//!
//! 1. On the signed revocation, at once: tokens, leases and documents.
//! 2. When all its work has receipts: that work, and the keys that sealed it.
//! 3. When the hub has acknowledged that: the signing key and the identity.

use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::sync::{DeviceStanding, Reason};

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::store::metadata::{self, Identity, Shift};
use crate::store::{files, operators, queue, retention};

impl Agent {
    /// Takes the first step. Returns whether the order was new to this device.
    pub(super) fn obey_wipe_order(&self, device: DeviceId) -> Result<bool> {
        let begun = self.store().write(|tx| {
            let active = metadata::get::<Identity>(tx)?.filter(|stored| !stored.is_revoked());
            let Some(identity) = active.filter(|stored| stored.device() == device) else { return Ok(false) };
            operators::remove_all(tx)?;
            metadata::set(tx, &Identity { standing: DeviceStanding::Revoked, ..identity }).map(|()| true)
        });
        if begun.is_err() {
            // The revocation could not be stored. An empty file needs no space, and stops all work until the
            // wipe can begin.
            files::create_new(&self.store().folder.wipe_order(device))?;
        }
        let is_new = begun?;
        if is_new {
            self.announce_change();
            self.purge_erased_data();
        }
        Ok(is_new)
    }

    /// Erases the keys that sealed the device's work, if all of it has receipts. Returns whether it did.
    pub(super) fn erase_work(&self) -> Result<bool> {
        let is_erased = self.store().write(|tx| {
            let identity = metadata::get::<Identity>(tx)?.filter(Identity::is_revoked);
            queue::check_index(tx)?;
            let pending = queue::pending(tx)?;
            let Some(mut identity) = identity.filter(|_| pending == 0) else { return Ok(false) };
            self.store().folder.set_spare_identity(None)?;
            identity.keys.wrapped.clear();
            identity.standing = DeviceStanding::Wiped;
            metadata::set(tx, &identity).map(|()| true)
        })?;
        self.forget_vault();
        Ok(is_erased)
    }

    /// Deletes what is left of the erased work. This runs before every confirmation of the wipe, so that the
    /// hub is never told more than is true.
    ///
    /// Returns whether the wipe is over. That is so if a crash came just after the signing key was destroyed.
    pub(super) fn finish_interrupted_wipe(&self) -> Result<bool> {
        let identity: Option<Identity> = self.store().read(metadata::get)?;
        let Some(identity) = identity.filter(|identity| identity.standing == DeviceStanding::Wiped) else {
            return Ok(false);
        };
        // Stranded captures stay: no key on this device opens them, and no hub has them yet.
        self.store().purge(retention::drop_some_unless_stranded)?;
        self.delete_orphaned_documents()?;
        self.store().write(|tx| {
            retention::drop_unused_leases(tx)
                .and_then(|()| retention::remove_unused_files(tx, &self.store().folder))
        })?;
        self.store().scrub()?;
        if self.has_keys(&identity)? {
            return Ok(false);
        }
        self.finish_wipe(&identity).map(|()| true)
    }

    pub(super) fn finish_wipe(&self, identity: &Identity) -> Result<()> {
        self.host().keys.destroy(&identity.keys.alias)?;
        self.store().write(|tx| {
            if metadata::get::<Identity>(tx)?.is_some_and(|stored| stored.device() == identity.device()) {
                metadata::remove_all(tx)?;
                let notice = Reason::new(
                    "device_wiped",
                    "This device was revoked. It has handed in its work and erased itself.",
                );
                metadata::set(tx, &Shift { notice: Some(notice), ..Shift::default() })?;
            }
            Ok(())
        })?;
        self.store().folder.release_reserve();
        files::remove(&self.store().folder.wipe_order(identity.device()))?;
        match self.store().shrink() {
            // What is left in free pages is sealed under keys that no longer exist.
            Err(Error::DiskFull) => self.store().scrub(),
            shrunk => shrunk,
        }
    }
}
