//! RSA keys, for those who accept nothing but RS256. ring signs with them but cannot make them.

use fieldpass_protocol::encoding::base64url;
use fieldpass_protocol::jws::Unsigned;
use fieldpass_protocol::random;
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair, RsaPublicKeyComponents};
use rsa::pkcs8::EncodePrivateKey;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub struct RsaKey(RsaKeyPair);

/// A JWK. Its members are in the order that RFC 7638 hashes them in.
#[derive(Clone, Serialize, Deserialize)]
pub struct RsaPublic {
    pub e: String,
    kty: String,
    pub n: String,
}

impl RsaKey {
    /// Slow: it has to find primes.
    pub fn generate_pkcs8() -> Result<Zeroizing<Vec<u8>>, String> {
        let key = rsa::RsaPrivateKey::new(&mut rsa::rand_core::UnwrapErr(getrandom::SysRng), 2048)
            .map_err(|error| error.to_string())?;
        Ok(key.to_pkcs8_der().map_err(|error| error.to_string())?.as_bytes().to_vec().into())
    }

    pub fn from_pkcs8(pkcs8: &[u8]) -> Result<Self, String> {
        RsaKeyPair::from_pkcs8(pkcs8).map(Self).map_err(|error| error.to_string())
    }

    pub fn public(&self) -> RsaPublic {
        let RsaPublicKeyComponents::<Vec<u8>> { n, e } = self.0.public().into();
        RsaPublic { e: base64url(e), kty: "RSA".into(), n: base64url(n) }
    }

    pub fn sign(&self, unsigned: Unsigned) -> Result<String, String> {
        let mut signature = vec![0; self.0.public().modulus_len()];
        self.0
            .sign(&RSA_PKCS1_SHA256, &random::source(), unsigned.signing_input(), &mut signature)
            .map_err(|error| error.to_string())?;
        Ok(unsigned.with_signature(signature))
    }
}
