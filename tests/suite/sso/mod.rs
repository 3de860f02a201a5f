//! Desktop single sign-on, over HTTP. `tests/interop` proves the same with software that others wrote.

mod keys;
mod large_tokens;
mod logout;
mod portal;
mod revocations;
mod shared_sign_in;
mod short_routes;
mod terms;
mod tokens;
mod upstream;

use fieldpass_protocol::encoding::from_base64url;
use fieldpass_protocol::keys::KeyPair;
use fieldpass_protocol::seal::SealKey;
use jsonwebtoken::{DecodingKey, Validation};

use crate::prelude::*;

/// A JWT's claims, checked against the published keys as an app would.
async fn verified(hub: &Site, jwt: &str) -> Value {
    let header = jsonwebtoken::decode_header(jwt).unwrap();
    let key = hub.key_set().await.into_iter().find(|key| key["kid"] == json!(header.kid)).unwrap();
    let mut validation = Validation::new(text(&key["alg"]).parse().unwrap());
    (validation.validate_exp, validation.validate_aud) = (false, false);
    jsonwebtoken::decode(
        jwt,
        &DecodingKey::from_jwk(&serde_json::from_value(key).unwrap()).unwrap(),
        &validation,
    )
    .unwrap()
    .claims
}

/// The hub's one signing key, from its database and its master key.
async fn leaked_key(hub: &TestHub) -> Key {
    let master =
        from_base64url(std::fs::read_to_string(hub.data.join("master.key")).unwrap().trim()).unwrap();
    let column = if hub.db.url().is_some() { "encode(sealed_key, 'hex')" } else { "hex(sealed_key)" };
    let hex = hub.sql(&format!("SELECT {column} FROM signing_keys")).await.unwrap().remove(0);
    let sealed: Vec<u8> =
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
    let place = text(&hub.key_set().await[0]["kid"]);
    let pkcs8 =
        SealKey::from_bytes(&master).unwrap().derive(b"at rest").open(place.as_bytes(), &sealed).unwrap();
    Key(KeyPair::from_pkcs8(&pkcs8).unwrap())
}
