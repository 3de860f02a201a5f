//! The hub's own keys: the root that agents pin, and the signing key that it certifies.

mod master;

use fieldpass_protocol::jws::{BadJws, Header, Unsigned, Unverified};
use fieldpass_protocol::keys::KeyPair;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::{self, Root, Signer, Statement};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use self::master::MasterKey;
use crate::db::{Tx, facts, sql};
use crate::hub::StartError;

const ROOT: &str = "root key";

pub struct Keys {
    pub master: MasterKey,
    pub root: Root,
    kid: String,
    signer: Signer,
}

impl Keys {
    /// Makes the keys on the first start. `tx` must be exclusive.
    pub async fn load(tx: &mut Tx, master: MasterKey, now: Timestamp) -> Result<Self, StartError> {
        let open = |place: &str, sealed: &[u8]| {
            let pkcs8 = master.open(place, sealed).or(Err(StartError::WrongMasterKey))?;
            KeyPair::from_pkcs8(&pkcs8).or(Err(StartError::WrongMasterKey))
        };
        let root =
            open(ROOT, &facts::settle(tx, ROOT, master.seal(ROOT, &KeyPair::generate_pkcs8())).await?)?;

        let newest =
            sql!("SELECT kid, sealed_key, certificate FROM signing_keys ORDER BY created_at DESC LIMIT 1");
        let (kid, sealed, certificate): (String, Vec<u8>, String) = match newest.optional(tx).await? {
            Some(row) => row,
            None => {
                let pkcs8 = KeyPair::generate_pkcs8();
                let public = KeyPair::from_pkcs8(&pkcs8).or(Err(StartError::WrongMasterKey))?.public();
                let kid = public.thumbprint().to_string();
                sql!(
                    "INSERT INTO signing_keys (kid, sealed_key, certificate, created_at) VALUES ($1, $2, $3, $4)
                     RETURNING kid, sealed_key, certificate",
                    kid,
                    master.seal(&kid, &pkcs8),
                    trust::certify(&root, public),
                    now
                )
                .one(tx)
                .await?
            }
        };
        let signer = Signer { key: open(&kid, &sealed)?, certificate };
        Ok(Self { root: Root(root.public()), kid, signer, master })
    }

    /// For agents, which trust the root.
    pub fn sign<T: Statement>(&self, statement: &T) -> String {
        self.signer.sign(statement)
    }

    pub fn verify<T: Statement>(&self, jws: &str) -> Result<T, BadJws> {
        self.signer.verify(&self.root, jws)
    }

    /// For apps, which trust the key set.
    pub fn sign_jwt(&self, typ: &str, claims: &impl Serialize) -> String {
        let mut header = Header::new(typ);
        header.kid = Some(self.kid.clone());
        Unsigned::new(&header, claims).sign(&self.signer.key)
    }

    pub fn verify_jwt<T: DeserializeOwned>(&self, typ: &'static str, jwt: &str) -> Result<T, BadJws> {
        Unverified::parse(jwt, typ)?.verify(&self.signer.key.public())
    }

    pub fn jwks(&self) -> Value {
        #[derive(Serialize)]
        struct Published<'a> {
            #[serde(flatten)]
            key: fieldpass_protocol::keys::PublicKey,
            kid: &'a str,
            alg: &'a str,
            r#use: &'a str,
        }
        json!({ "keys": [Published { key: self.signer.key.public(), kid: &self.kid, alg: "ES256", r#use: "sig" }] })
    }
}
