//! Signs and verifies the hub's statements.
//!
//! An agent pins the hub's root key at enrolment. The root signs only certificates for signing keys. Every
//! statement carries its key's certificate, so the hub can replace a signing key while a phone is offline.
//! After a leak, the hub's new keys get a later [`Epoch`]. An agent that has seen that epoch refuses every
//! earlier key.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::jws::{BadJws, Header, Unsigned, Unverified};
use crate::keys::{KeyPair, PublicKey};

/// Something the hub signs. The type in its header keeps one kind from passing as another.
pub trait Statement: Serialize + DeserializeOwned {
    const TYPE: &'static str;
}

const CERTIFICATE_TYPE: &str = "fieldpass-key+jwt";

/// Goes up each time that the hub withdraws its signing keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    fn is_first(&self) -> bool {
        self.0 == 0
    }
}

#[derive(Serialize, Deserialize)]
struct KeyCertificate {
    key: PublicKey,
    #[serde(default, skip_serializing_if = "Epoch::is_first")]
    epoch: Epoch,
}

/// The hub's root key, as an agent knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root(pub PublicKey);

impl Root {
    pub fn verify<T: Statement>(&self, jws: &str) -> Result<T, BadJws> {
        self.verify_since(Epoch::default(), jws).map(|(statement, _)| statement)
    }

    /// Refuses a key from before `known`, and returns the epoch of the key that signed.
    pub fn verify_since<T: Statement>(&self, known: Epoch, jws: &str) -> Result<(T, Epoch), BadJws> {
        let statement = Unverified::parse(jws, T::TYPE)?;
        let certificate = statement.header.cert.as_deref();
        let certificate = certificate.ok_or_else(|| BadJws::Header("it has no key certificate".into()))?;
        let certified: KeyCertificate = Unverified::parse(certificate, CERTIFICATE_TYPE)?.verify(&self.0)?;
        if certified.epoch < known {
            return Err(BadJws::Header("the hub has withdrawn its key".into()));
        }
        Ok((statement.verify(&certified.key)?, certified.epoch))
    }
}

pub fn certify(root: &KeyPair, key: PublicKey, epoch: Epoch) -> String {
    Unsigned::new(&Header::new(CERTIFICATE_TYPE), &KeyCertificate { key, epoch }).sign(root)
}

/// A signing key with the root's certificate for it.
pub struct Signer {
    pub key: KeyPair,
    pub certificate: String,
    pub epoch: Epoch,
}

impl Signer {
    pub fn sign<T: Statement>(&self, statement: &T) -> String {
        let mut header = Header::new(T::TYPE);
        header.cert = Some(self.certificate.clone());
        Unsigned::new(&header, statement).sign(&self.key)
    }

    /// Verifies a statement signed in any epoch. It skips the check of the certificate if this key made the
    /// statement.
    pub fn verify<T: Statement>(&self, root: &Root, jws: &str) -> Result<(T, Epoch), BadJws> {
        let statement = Unverified::parse(jws, T::TYPE)?;
        if statement.header.cert.as_ref() == Some(&self.certificate) {
            Ok((statement.verify(&self.key.public())?, self.epoch))
        } else {
            root.verify_since(Epoch::default(), jws)
        }
    }
}
