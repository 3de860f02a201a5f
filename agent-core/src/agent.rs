//! The [`Agent`] handle, and the state that its operations share.

use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldpass_protocol::jws::Unsigned;

use crate::certificate_time::TimeSource;
use crate::error::{Error, Result};
use crate::events::Events;
use crate::host::Host;
use crate::hub_client::{Fallback, Nonce};
use crate::store::metadata::DeviceKeys;
use crate::store::{Store, locks};
use crate::sync::{Budgets, LastCleanup, Signals};
use crate::vault::Vault;

/// How long to wait for another task or process that is doing the same job.
const JOB_LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// Cheap to clone, and safe to use from any thread.
#[derive(Clone)]
pub struct Agent {
    pub(crate) shared: Arc<Shared>,
    /// The email address of the operator whom this handle acts for. `None` means the current operator.
    pub(crate) acting_for: Option<String>,
    pub(crate) time_source: TimeSource,
}

pub(crate) struct Shared {
    store: Store,
    host: Host,
    /// The open vault and the alias of its keys. It is cached because a phone's key store can take tens of
    /// milliseconds to unwrap it.
    vault: Mutex<Option<(String, Arc<Vault>)>>,
    pub nonce: Mutex<Option<Nonce>>,
    pub fallback: Mutex<Option<Fallback>>,
    pub budgets: Mutex<Budgets>,
    pub last_cleanup: Mutex<Option<LastCleanup>>,
    pub signals: Signals,
    pub events: Events,
}

/// Locks a mutex even if it is poisoned. No mutex here guards anything that a panic could leave half changed.
pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Agent {
    /// Opens the agent in `folder`, which is made if it is not there. Keep the folder out of backups.
    pub fn open(folder: impl AsRef<Path>, host: Host) -> Result<Self> {
        let shared = Shared {
            store: Store::new(folder.as_ref(), host.clock.clone())?,
            host,
            vault: Mutex::default(),
            nonce: Mutex::default(),
            fallback: Mutex::default(),
            budgets: Mutex::default(),
            last_cleanup: Mutex::default(),
            signals: Signals::default(),
            events: Events::default(),
        };
        Ok(Self { shared: Arc::new(shared), acting_for: None, time_source: TimeSource::default() })
    }

    /// A handle that acts for this signed-in operator, without making them the current one.
    pub fn as_operator(&self, email: &str) -> Self {
        Self { acting_for: Some(email.trim().into()), ..self.clone() }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.shared.store
    }

    pub(crate) fn host(&self) -> &Host {
        &self.shared.host
    }

    pub(crate) fn vault(&self, keys: &DeviceKeys) -> Result<Arc<Vault>> {
        if keys.is_abandoned {
            return Err(Error::KeysGone);
        }
        if let Some((_, vault)) =
            locked(&self.shared.vault).as_ref().filter(|(alias, _)| *alias == keys.alias)
        {
            return Ok(vault.clone());
        }
        let vault = Arc::new(Vault::open(&*self.host().keys, keys)?);
        *locked(&self.shared.vault) = Some((keys.alias.clone(), vault.clone()));
        Ok(vault)
    }

    pub(crate) fn forget_vault(&self) {
        *locked(&self.shared.vault) = None;
    }

    pub(crate) fn sign(&self, keys: &DeviceKeys, unsigned: Unsigned) -> Result<String> {
        match self.host().keys.sign(&keys.alias, unsigned.signing_input()).map_err(Error::from) {
            Ok(signature) => Ok(unsigned.with_signature(signature)),
            Err(Error::KeysGone) => {
                // With the vault still cached, the state would go on showing that the keys work.
                self.forget_vault();
                Err(Error::KeysGone)
            }
            Err(error) => Err(error),
        }
    }

    /// Takes the lock for `job`, so that tasks and processes do not do the same work at once.
    ///
    /// The lock only saves work: the protocol is safe against doing a job twice at once. The holder may have
    /// stalled, or been frozen by its system. So after a timeout this returns `None`, and the caller goes on
    /// without the lock.
    pub(crate) async fn lock_job(&self, job: &str) -> Option<File> {
        let file = self.store().folder.lock_file(job).ok()?;
        let wait = async {
            while locks::is_taken(&file) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(JOB_LOCK_TIMEOUT, wait).await.ok().map(|()| file)
    }
}
