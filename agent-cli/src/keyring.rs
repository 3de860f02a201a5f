//! Keeps the device's keys in the system keyring.

use fieldpass_agent_core::protocol::secret::Secret;
use fieldpass_agent_core::{KeyError, SecretStore};
use keyring::{Entry, Error};

pub struct Keyring;

fn entry(alias: &str) -> Result<Entry, KeyError> {
    Entry::new("fieldpass-agent", alias).map_err(key_error)
}

/// The keys are gone only if the keyring is open and has no such entry. A keyring that is not running may
/// still start.
fn key_error(error: Error) -> KeyError {
    match error {
        Error::NoEntry => KeyError::Gone,
        Error::NoStorageAccess(_) => KeyError::Locked,
        Error::NoDefaultStore => {
            KeyError::Failed("no system keyring is running; start one, or use --key-file".into())
        }
        other => KeyError::Failed(format!("{other}; start a system keyring, or use --key-file")),
    }
}

impl SecretStore for Keyring {
    fn get(&self, alias: &str) -> Result<Secret, KeyError> {
        entry(alias)?.get_password().map(Into::into).map_err(key_error)
    }

    fn put(&self, alias: &str, secret: &Secret) -> Result<(), KeyError> {
        entry(alias)?.set_password(secret.expose()).map_err(key_error)
    }

    fn remove(&self, alias: &str) -> Result<(), KeyError> {
        match entry(alias)?.delete_credential() {
            Err(Error::NoEntry) => Ok(()),
            removed => removed.map_err(key_error),
        }
    }
}
