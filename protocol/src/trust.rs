//! Statements that provably come from the hub.
//!
//! An agent pins the hub's root key at enrolment. The root signs nothing but certificates for
//! signing keys, and every statement carries its key's certificate, so the hub can replace a signing
//! key while a phone is offline.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::jws::{BadJws, Header, Unsigned, Unverified};
use crate::keys::{KeyPair, PublicKey};

/// Something the hub signs. The type in its header keeps one kind from passing as another.
pub trait Statement: Serialize + DeserializeOwned {
    const TYPE: &'static str;
}

const CERTIFICATE_TYPE: &str = "fieldpass-key+jwt";

#[derive(Serialize, Deserialize)]
struct KeyCertificate {
    key: PublicKey,
}

/// The hub's root key, as an agent knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root(pub PublicKey);

impl Root {
    pub fn verify<T: Statement>(&self, jws: &str) -> Result<T, BadJws> {
        let statement = Unverified::parse(jws, T::TYPE)?;
        let certificate = statement.header.cert.as_deref();
        let certificate = certificate.ok_or_else(|| BadJws::Header("it has no key certificate".into()))?;
        let certified: KeyCertificate = Unverified::parse(certificate, CERTIFICATE_TYPE)?.verify(&self.0)?;
        statement.verify(&certified.key)
    }
}

pub fn certify(root: &KeyPair, key: PublicKey) -> String {
    Unsigned::new(&Header::new(CERTIFICATE_TYPE), &KeyCertificate { key }).sign(root)
}

/// A signing key with the root's certificate for it.
pub struct Signer {
    pub key: KeyPair,
    pub certificate: String,
}

impl Signer {
    pub fn sign<T: Statement>(&self, statement: &T) -> String {
        let mut header = Header::new(T::TYPE);
        header.cert = Some(self.certificate.clone());
        Unsigned::new(&header, statement).sign(&self.key)
    }

    /// As [`Root::verify`], with one signature check fewer when this key made the statement.
    pub fn verify<T: Statement>(&self, root: &Root, jws: &str) -> Result<T, BadJws> {
        let statement = Unverified::parse(jws, T::TYPE)?;
        if statement.header.cert.as_ref() == Some(&self.certificate) {
            statement.verify(&self.key.public())
        } else {
            root.verify(jws)
        }
    }
}
