//! A revoked device wipes itself, in three steps. Each is stored before the next, so a crash resumes.
//!
//! 1. On the signed order, at once: tokens, leases and documents.
//! 2. When all its work has receipts: that work, and the keys that sealed it.
//! 3. When the hub has acknowledged that: the signing key and the identity.

use fieldpass_protocol::sync::{DeviceStanding, Reason};
use rusqlite::Connection;

use crate::agent::Agent;
use crate::error::Result;
use crate::store::facts::{self, Identity, Shift};
use crate::store::queue::{self, Stage};
use crate::store::{kept, operators};

pub fn begin(tx: &Connection, identity: Identity) -> Result<()> {
    operators::remove_all(tx)?;
    facts::set(tx, &Identity { standing: DeviceStanding::Revoked, ..identity })
}

impl Agent {
    /// Captures that are stranded stay: no key on this device opens them, and no hub has them yet.
    pub(super) fn erase(&self) -> Result<()> {
        self.store().folder.set_spare_identity(None)?;
        self.store().write(|tx| {
            let identity = facts::get::<Identity>(tx)?.filter(Identity::is_revoked);
            let (Some(mut identity), 0) = (identity, queue::pending(tx)?) else { return Ok(()) };
            kept::drop_stages(tx, &[Stage::Held, Stage::Settled, Stage::Unreadable])?;
            kept::drop_unused_leases(tx)?;
            identity.keys.wrapped.clear();
            identity.standing = DeviceStanding::Wiped;
            facts::set(tx, &identity)
        })?;
        self.forget_vault();
        Ok(())
    }

    /// Run before the wipe is confirmed, each time, so that the hub is never told more than is true.
    /// Returns whether the wipe is over, which it is if a crash came just after the key was destroyed.
    pub(super) fn finish_interrupted_wipe(&self) -> Result<bool> {
        let identity: Option<Identity> = self.store().read(facts::get)?;
        let Some(identity) = identity.filter(|identity| identity.standing == DeviceStanding::Wiped) else {
            return Ok(false);
        };
        self.store().write(|tx| kept::remove_unused_files(tx, &self.store().folder))?;
        self.store().scrub()?;
        if self.has_keys(&identity)? {
            return Ok(false);
        }
        self.finish_wipe(&identity).map(|()| true)
    }

    pub(super) fn finish_wipe(&self, identity: &Identity) -> Result<()> {
        self.host().keys.destroy(&identity.keys.alias)?;
        self.store().write(|tx| {
            if facts::get::<Identity>(tx)?.is_some_and(|stored| stored.device() == identity.device()) {
                facts::remove_all(tx)?;
                let notice = Reason::new(
                    "device_wiped",
                    "This device was revoked. It has handed in its work and erased itself.",
                );
                facts::set(tx, &Shift { notice: Some(notice), ..Shift::default() })?;
            }
            Ok(())
        })?;
        self.store().folder.release_reserve();
        self.store().shrink()
    }
}
