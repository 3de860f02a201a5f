//! Keeps an access token small enough for an HTTP header. docs/api.md specifies the two compact forms.
//!
//! A compact token must never give more than its plain form would. So it has a critical header parameter, which
//! makes a JWT library refuse it unless told of it (RFC 7515 section 4.1.11). For a library that ignores `crit`, it
//! also lacks every claim that names a role, a permission or a place.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufReader, Write};

use fieldpass_protocol::encoding::{base64url, from_base64url};
use fieldpass_protocol::limits::KIB;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::issue::ACCESS_TOKEN_TYPE;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::{AccessForm, SigningKey};

/// A plain token up to this long is issued as it is.
const PLAIN_BYTES: usize = 8 * KIB;
/// This leaves room for a proof and other headers, where a server allows 8 KiB for them all.
const PACKED_BYTES: usize = 6 * KIB;

/// The claim that holds the packed ones.
const PACKED: &str = "access";
const PACKED_CLAIMS: [&str; 4] = ["role", "roles", "permissions", "modules"];
/// For each kind of place: the claim that lists them, and the claim that says where a person holds less.
const PLACE_CLAIMS: [(&str, &str); 3] =
    [("plants", "atPlant"), ("projects", "atProject"), ("countries", "atCountry")];

pub type Claims = Map<String, Value>;

#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Person,
    /// The app itself, from the client credentials grant.
    Client,
}

/// The content of [`PACKED`], before it is compressed.
#[derive(Serialize, Deserialize)]
struct PackedAccess {
    claims: Claims,
    places: Vec<PlaceGroup>,
}

/// Places at which a person holds the same.
#[derive(Default, Serialize, Deserialize)]
struct PlaceGroup {
    /// Their roles and permissions there. `None` where they hold all that they have.
    #[serde(skip_serializing_if = "Option::is_none")]
    holds: Option<Value>,
    /// By the claim that lists that kind of place.
    ids: BTreeMap<String, Vec<String>>,
}

/// Signs an access token in the first form that fits.
pub fn sign(key: &SigningKey, claims: &impl Serialize, subject: Subject) -> OpResult<String> {
    let plain = key.sign_jwt(ACCESS_TOKEN_TYPE, claims).map_err(OpError::internal)?;
    if plain.len() <= PLAIN_BYTES {
        return Ok(plain);
    }
    let sign_as = |form, claims: &Claims| {
        key.sign_jwt_as(ACCESS_TOKEN_TYPE, Some(form), claims).map_err(OpError::internal)
    };
    let mut claims = pack(claims_of(claims)?, subject)?;
    let packed = sign_as(AccessForm::Packed, &claims)?;
    // The hub does not record what a client's token holds, so it could not be looked up.
    if packed.len() <= PACKED_BYTES || subject == Subject::Client {
        return Ok(packed);
    }
    claims.remove(PACKED);
    sign_as(AccessForm::Reference, &claims)
}

pub fn claims_of(object: &impl Serialize) -> OpResult<Claims> {
    match serde_json::to_value(object).map_err(OpError::internal)? {
        Value::Object(claims) => Ok(claims),
        _ => Err(OpError::internal("claims must be an object")),
    }
}

/// `None` for a plain token.
pub fn form_of(claims: &Claims) -> Option<AccessForm> {
    match (claims.contains_key("permissions"), claims.contains_key(PACKED)) {
        (true, _) => None,
        (false, true) => Some(AccessForm::Packed),
        (false, false) => Some(AccessForm::Reference),
    }
}

/// Gives a reference token's claims the roles, permissions and places of `entitlements`.
pub fn resolve(mut claims: Claims, entitlements: Claims) -> Claims {
    let is_left_out = |name: &str| {
        PACKED_CLAIMS.contains(&name)
            || PLACE_CLAIMS.iter().any(|(list, narrower)| [*list, *narrower].contains(&name))
    };
    claims.extend(entitlements.into_iter().filter(|(name, _)| is_left_out(name)));
    claims
}

/// Moves the claims that can grow into [`PACKED`].
pub fn pack(mut claims: Claims, subject: Subject) -> OpResult<Claims> {
    // A client's scope lists its permissions again.
    let names = PACKED_CLAIMS.into_iter().chain((subject == Subject::Client).then_some("scope"));
    let moved = names.filter_map(|name| claims.remove_entry(name)).collect();
    let mut groups: BTreeMap<Option<String>, PlaceGroup> = BTreeMap::new();
    for (list, narrower) in PLACE_CLAIMS {
        let ids = claims.remove(list).unwrap_or_default();
        let narrower = claims.remove(narrower).unwrap_or_default();
        for id in ids.as_array().into_iter().flatten().filter_map(Value::as_str) {
            let holds = narrower.get(id);
            let group = groups.entry(holds.map(Value::to_string));
            let group =
                group.or_insert_with(|| PlaceGroup { holds: holds.cloned(), ..PlaceGroup::default() });
            group.ids.entry(list.into()).or_default().push(id.into());
        }
    }
    let access = PackedAccess { claims: moved, places: groups.into_values().collect() };
    let mut deflate = DeflateEncoder::new(Vec::new(), Compression::best());
    deflate.write_all(&serde_json::to_vec(&access).map_err(OpError::internal)?).map_err(OpError::internal)?;
    claims.insert(PACKED.into(), base64url(deflate.finish().map_err(OpError::internal)?).into());
    Ok(claims)
}

/// The reverse of [`pack`]. Call it only for claims whose signature has been checked.
pub fn unpack(mut claims: Claims) -> OpResult<Claims> {
    let compressed = claims.remove(PACKED).and_then(|packed| from_base64url(packed.as_str()?));
    let compressed = compressed.ok_or_else(|| OpError::internal("a packed token has no access claim"))?;
    let PackedAccess { claims: moved, places } =
        serde_json::from_reader(BufReader::new(DeflateDecoder::new(compressed.as_slice())))
            .map_err(OpError::internal)?;
    claims.extend(moved);
    for (list, narrower) in PLACE_CLAIMS {
        let mut all = BTreeSet::new();
        let mut holding_less = Claims::new();
        for group in &places {
            for id in group.ids.get(list).into_iter().flatten() {
                all.insert(id.as_str());
                holding_less.extend(group.holds.clone().map(|holds| (id.clone(), holds)));
            }
        }
        // A plain token always has `plants`, and has the others only where they apply.
        if list == "plants" || !all.is_empty() {
            claims.insert(list.into(), all.into_iter().collect());
        }
        if !holding_less.is_empty() {
            claims.insert(narrower.into(), holding_less.into());
        }
    }
    Ok(claims)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn packed_claims_unpack_to_the_same() {
        let holding = |role: &str| json!({ "roles": [role], "permissions": [format!("{role}:read")] });
        let person = json!({
            "sub": "someone", "scope": "openid", "emergency": true,
            "role": "b", "roles": ["b", "a"], "permissions": ["a:read", "b:read"], "modules": ["stores"],
            "plants": ["east", "north", "south", "west"],
            "atPlant": { "east": holding("b"), "south": holding("a"), "west": holding("b") },
            "projects": ["north"], "atProject": { "north": holding("b") },
            "countries": ["MY"],
        });
        let client =
            json!({ "sub": "app", "scope": "a:read", "roles": [], "permissions": ["a:read"], "plants": [] });
        for (claims, subject, left) in [
            (person, Subject::Person, vec!["access", "emergency", "scope", "sub"]),
            (client, Subject::Client, vec!["access", "sub"]),
        ] {
            let claims = claims_of(&claims).unwrap();
            let packed = pack(claims.clone(), subject).unwrap();
            assert_eq!(
                packed.keys().map(String::as_str).collect::<BTreeSet<_>>(),
                left.into_iter().collect()
            );
            assert_eq!(unpack(packed).unwrap(), claims);
        }
    }
}
