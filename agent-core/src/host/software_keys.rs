//! Keys for devices with no secure hardware: made in memory, and kept in a keyring or a file.

use fieldpass_protocol::encoding::{base64url, from_base64url};
use fieldpass_protocol::keys::{KeyPair, PublicKey, Signature};
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::secret::Secret;
use zeroize::Zeroizing;

use super::{KeyError, KeyStore};

const WRAP: &[u8] = b"wrapped secret";

/// Somewhere to keep a line of text for each alias.
pub trait SecretStore: Send + Sync {
    /// [`KeyError::Gone`] if there is none.
    fn get(&self, alias: &str) -> Result<Secret, KeyError>;
    fn put(&self, alias: &str, secret: &Secret) -> Result<(), KeyError>;
    fn remove(&self, alias: &str) -> Result<(), KeyError>;
}

/// Whoever can read the store can act as the device.
pub struct SoftwareKeys<S>(pub S);

struct LoadedKeys {
    wrapping: SealKey,
    signing: KeyPair,
}

impl<S: SecretStore> SoftwareKeys<S> {
    fn load(&self, alias: &str) -> Result<LoadedKeys, KeyError> {
        let bytes = Zeroizing::new(from_base64url(self.0.get(alias)?.expose()).unwrap_or_default());
        let (wrapping, pkcs8) = bytes.split_at_checked(32).ok_or(KeyError::Gone)?;
        Ok(LoadedKeys {
            wrapping: SealKey::from_bytes(wrapping).or(Err(KeyError::Gone))?,
            signing: KeyPair::from_pkcs8(pkcs8).or(Err(KeyError::Gone))?,
        })
    }
}

impl<S: SecretStore> KeyStore for SoftwareKeys<S> {
    fn create(&self, alias: &str) -> Result<PublicKey, KeyError> {
        let bytes =
            Zeroizing::new([SealKey::generate().expose(), KeyPair::generate_pkcs8().as_slice()].concat());
        self.0.put(alias, &base64url(&*bytes).into())?;
        Ok(self.load(alias)?.signing.public())
    }

    fn sign(&self, alias: &str, message: &[u8]) -> Result<Signature, KeyError> {
        Ok(self.load(alias)?.signing.sign(message))
    }

    fn wrap(&self, alias: &str, secret: &[u8]) -> Result<Vec<u8>, KeyError> {
        Ok(self.load(alias)?.wrapping.seal(WRAP, secret))
    }

    fn unwrap(&self, alias: &str, wrapped: &[u8]) -> Result<Vec<u8>, KeyError> {
        self.load(alias)?.wrapping.open(WRAP, wrapped).or(Err(KeyError::Gone))
    }

    fn destroy(&self, alias: &str) -> Result<(), KeyError> {
        self.0.remove(alias)
    }
}
