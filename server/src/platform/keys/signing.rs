//! One signing key: as it is stored, published and used.

use std::sync::Arc;

use fieldpass_protocol::encoding::{Digest, from_base64url};
use fieldpass_protocol::jws::Unsigned;
use fieldpass_protocol::keys::{KeyPair, PublicKey};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::{self, Epoch, Signer};
use fieldpass_protocol::{json, words};
use jsonwebtoken::DecodingKey;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::master::MasterKey;
use super::rsa::{RsaKey, RsaPublic};
use crate::base::db::{DbError, DbResult, Json, Tx, record, sql};

words! {
    /// How an access token that would be too long holds its roles, permissions and places.
    pub enum AccessForm {
        /// Compressed, in one claim.
        Packed = "packed",
        /// Not at all. The hub gives them when it is asked about the token.
        Reference = "reference",
    }
}

impl AccessForm {
    /// The critical header parameter that names the form.
    const PARAMETER: &str = "accessForm";
}

words! {
    #[derive(Default, JsonSchema)]
    pub enum Algorithm {
        #[default]
        Es256 = "ES256",
        Rs256 = "RS256",
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Public {
    Ec(PublicKey),
    Rsa(RsaPublic),
}

impl Public {
    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Ec(_) => Algorithm::Es256,
            Self::Rsa(_) => Algorithm::Rs256,
        }
    }

    fn thumbprint(&self) -> Digest {
        match self {
            Self::Ec(key) => key.thumbprint(),
            Self::Rsa(key) => Digest::of(json::to_string(key).as_bytes()),
        }
    }
}

/// A key that is not stored yet. Making one can be slow, so it comes before any transaction.
pub struct NewKey {
    public: Public,
    pkcs8: Zeroizing<Vec<u8>>,
}

impl NewKey {
    pub async fn generate(algorithm: Algorithm) -> Result<Self, String> {
        match algorithm {
            Algorithm::Es256 => {
                let pkcs8 = KeyPair::generate_pkcs8();
                let key = KeyPair::from_pkcs8(&pkcs8).map_err(|error| error.to_string())?;
                Ok(Self { public: Public::Ec(key.public()), pkcs8 })
            }
            Algorithm::Rs256 => {
                let generated = tokio::task::spawn_blocking(RsaKey::generate_pkcs8).await;
                let pkcs8 = generated.map_err(|error| error.to_string())??;
                Ok(Self { public: Public::Rsa(RsaKey::from_pkcs8(&pkcs8)?.public()), pkcs8 })
            }
        }
    }

    pub async fn store(
        &self,
        tx: &mut Tx,
        master: &MasterKey,
        epoch: Epoch,
        active_from: Timestamp,
    ) -> DbResult<Digest> {
        let kid = self.public.thumbprint();
        sql!(
            "INSERT INTO signing_keys (kid, public_key, sealed_key, epoch, active_from) VALUES ($1, $2, $3, $4, $5)",
            kid,
            Json(self.public.clone()),
            master.seal(&kid.to_string(), &self.pkcs8),
            epoch.0,
            active_from
        )
        .run(tx)
        .await?;
        Ok(kid)
    }
}

record! {
    pub struct StoredKey {
        kid: Digest,
        public_key: Json<Public>,
        sealed_key: Option<Vec<u8>>,
        epoch: u64,
        active_from: Timestamp,
    }
}

pub enum Private {
    /// It signs for agents as well as for apps.
    Ec(Arc<Signer>),
    Rsa(Box<RsaKey>),
}

pub struct SigningKey {
    pub kid: Digest,
    pub public: Public,
    /// Erased once the key is no longer published.
    pub private: Option<Private>,
    pub active_from: Timestamp,
}

impl SigningKey {
    pub fn open(stored: StoredKey, master: &MasterKey, root: &KeyPair) -> DbResult<Self> {
        let StoredKey { kid, public_key: Json(public), sealed_key, epoch, active_from } = stored;
        let epoch = Epoch(epoch);
        let open = |sealed: Vec<u8>| {
            let pkcs8 = Zeroizing::new(master.open(&kid.to_string(), &sealed).ok()?);
            Some(match public.algorithm() {
                Algorithm::Es256 => {
                    let key = KeyPair::from_pkcs8(&pkcs8).ok()?;
                    Private::Ec(Arc::new(Signer {
                        certificate: trust::certify(root, key.public(), epoch),
                        key,
                        epoch,
                    }))
                }
                Algorithm::Rs256 => Private::Rsa(Box::new(RsaKey::from_pkcs8(&pkcs8).ok()?)),
            })
        };
        let private =
            sealed_key.map(|sealed| open(sealed).ok_or_else(|| DbError::Unreadable("sealed_key".into())));
        Ok(Self { kid, private: private.transpose()?, public, active_from })
    }

    pub fn sign_jwt(&self, typ: &str, claims: &impl Serialize) -> Result<String, String> {
        self.sign_jwt_as(typ, None, claims)
    }

    pub fn sign_jwt_as(
        &self,
        typ: &str,
        form: Option<AccessForm>,
        claims: &impl Serialize,
    ) -> Result<String, String> {
        #[derive(Serialize)]
        struct Header<'a> {
            alg: Algorithm,
            kid: Digest,
            typ: &'a str,
            #[serde(skip_serializing_if = "Option::is_none")]
            crit: Option<[&'a str; 1]>,
            #[serde(rename = "accessForm", skip_serializing_if = "Option::is_none")]
            form: Option<AccessForm>,
        }
        let crit = form.map(|_| [AccessForm::PARAMETER]);
        let unsigned =
            Unsigned::new(&Header { alg: self.public.algorithm(), kid: self.kid, typ, crit, form }, claims);
        match &self.private {
            Some(Private::Ec(signer)) => Ok(unsigned.sign(&signer.key)),
            Some(Private::Rsa(key)) => key.sign(unsigned),
            None => Err(format!("the key {} has been erased", self.kid)),
        }
    }

    /// Checks the signature alone, and only by this key's own algorithm.
    pub fn verify_jwt<T: DeserializeOwned>(&self, jwt: &str) -> Option<T> {
        let (algorithm, key) = match &self.public {
            Public::Ec(key) => (jsonwebtoken::Algorithm::ES256, DecodingKey::from_ec_der(&key.to_point())),
            Public::Rsa(key) => {
                (jsonwebtoken::Algorithm::RS256, DecodingKey::from_rsa_components(&key.n, &key.e).ok()?)
            }
        };
        // `jsonwebtoken::decode` refuses every critical parameter, the hub's own too.
        let header = jsonwebtoken::decode_header(jwt).ok()?;
        let is_understood = header.crit.is_none_or(|names| names == [AccessForm::PARAMETER]);
        let (signed, signature) = jwt.rsplit_once('.')?;
        let is_signed = jsonwebtoken::crypto::verify(signature, signed.as_bytes(), &key, algorithm).ok()?;
        if header.alg != algorithm || !is_understood || !is_signed {
            return None;
        }
        serde_json::from_slice(&from_base64url(signed.split_once('.')?.1)?).ok()
    }

    pub fn jwk(&self) -> impl Serialize {
        #[derive(Serialize)]
        struct Published {
            #[serde(flatten)]
            key: Public,
            kid: Digest,
            alg: Algorithm,
            r#use: &'static str,
        }
        Published { key: self.public.clone(), kid: self.kid, alg: self.public.algorithm(), r#use: "sig" }
    }
}
