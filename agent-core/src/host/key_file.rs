//! A file of secrets, for gateways with no keyring. Keep it off the disk that holds the agent's folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use fieldpass_protocol::json;
use fieldpass_protocol::secret::Secret;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{KeyError, SecretStore};
use crate::store::{files, locks};

/// A missing or empty file means that the keys are gone.
pub struct KeyFile(pub PathBuf);

#[derive(Default, Serialize, Deserialize)]
struct Content {
    fieldpass_keys: BTreeMap<String, Secret>,
}

impl KeyFile {
    fn failed(&self, cause: impl std::fmt::Display) -> KeyError {
        KeyError::Failed(format!("{}: {cause}", self.0.display()))
    }

    fn read(&self) -> Result<Content, KeyError> {
        match fs::read(&self.0).map(Zeroizing::new) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Content::default()),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(KeyError::Locked),
            Err(error) => Err(self.failed(error)),
            Ok(bytes) if bytes.trim_ascii().is_empty() => Ok(Content::default()),
            // The path may name some unrelated file, so it is never overwritten.
            Ok(bytes) => serde_json::from_slice(&bytes)
                .map_err(|_| self.failed("this is not a key file; name another, or delete it")),
        }
    }

    fn change(&self, change: impl FnOnce(&mut BTreeMap<String, Secret>)) -> Result<(), KeyError> {
        let path = fs::canonicalize(&self.0).unwrap_or_else(|_| self.0.clone());
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        files::create_folder(folder).map_err(|error| self.failed(error))?;
        // Where a folder can be locked, only one agent at a time changes the file.
        let _lock = File::open(folder).inspect(|folder| drop(locks::exclusive(folder)));
        let mut content = self.read()?;
        change(&mut content.fieldpass_keys);
        let written = match content.fieldpass_keys.is_empty() {
            true => files::remove(&path),
            false => files::replace(&path, Zeroizing::new(json::to_string(&content)).as_bytes()),
        };
        written.map_err(|error| self.failed(error))
    }
}

impl SecretStore for KeyFile {
    fn get(&self, alias: &str) -> Result<Secret, KeyError> {
        self.read()?.fieldpass_keys.remove(alias).ok_or(KeyError::Gone)
    }

    fn put(&self, alias: &str, secret: &Secret) -> Result<(), KeyError> {
        self.change(|keys| drop(keys.insert(alias.into(), secret.clone())))
    }

    fn remove(&self, alias: &str) -> Result<(), KeyError> {
        self.change(|keys| drop(keys.remove(alias)))
    }
}
