//! Identifiers, each a type of its own so that one cannot stand in for another.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use thiserror::Error;
pub use uuid::Uuid;

use crate::random;
use crate::time::Timestamp;

#[derive(Debug, Error, PartialEq, Eq)]
#[error("{what} must be {rule}")]
pub struct BadId {
    pub what: &'static str,
    pub rule: &'static str,
}

/// A version 7 UUID: lists in id order are in order of creation, and indexes grow at one end.
pub fn ordered_uuid(now: Timestamp) -> Uuid {
    uuid::Builder::from_unix_timestamp_millis(now.millis().unsigned_abs(), &random::bytes()).into_uuid()
}

/// Declares an identifier that is a UUID.
#[macro_export]
macro_rules! uuid_id {
    ($(#[$meta:meta])* $name:ident, $what:literal) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, ::serde::Serialize, ::serde::Deserialize)]
        pub struct $name(pub $crate::ids::Uuid);

        impl $name {
            pub fn generate(now: $crate::time::Timestamp) -> Self {
                Self($crate::ids::ordered_uuid(now))
            }

            pub fn from_bytes(bytes: [u8; 16]) -> Self {
                Self($crate::ids::Uuid::from_bytes(bytes))
            }

            pub fn as_bytes(&self) -> &[u8; 16] {
                self.0.as_bytes()
            }
        }

        impl ::std::fmt::Display for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                self.0.fmt(f)
            }
        }

        impl ::std::str::FromStr for $name {
            type Err = $crate::ids::BadId;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self).map_err(|_| $crate::ids::BadId { what: $what, rule: "a UUID" })
            }
        }
    };
}

uuid_id!(OrgId, "an organisation id");
uuid_id!(
    /// One person's membership of one organisation: a token's `sub`.
    UserId,
    "a user id"
);
uuid_id!(DeviceId, "a device id");
uuid_id!(
    /// One person's sign-in to one app: a token's `sid`.
    SessionId,
    "a sign-in id"
);
uuid_id!(ChainId, "a chain id");
uuid_id!(
    /// Made from the capture's chain hash, so one id never names two different captures.
    CaptureId,
    "a capture id"
);

const NAME_RULE: &str = "1 to 64 letters, digits or the signs . _ - : and start with a letter or digit";

fn is_name(text: &str) -> bool {
    text.len() <= 64
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-:".contains(&b))
}

/// Declares an identifier that people choose. It is safe in a URL, a header and a log line.
macro_rules! name_id {
    ($(#[$meta:meta])* $name:ident, $what:literal) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = BadId;

            fn try_from(text: String) -> Result<Self, BadId> {
                if is_name(&text) { Ok(Self(text)) } else { Err(BadId { what: $what, rule: NAME_RULE }) }
            }
        }

        impl FromStr for $name {
            type Err = BadId;

            fn from_str(text: &str) -> Result<Self, BadId> {
                text.to_owned().try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

name_id!(
    /// Also the app's `client_id` and its tokens' `aud`.
    AppId,
    "an app id"
);
name_id!(PlantId, "a plant id");
name_id!(ProjectId, "a project");
name_id!(CountryId, "a country");
name_id!(ModuleId, "a module");
name_id!(ProviderId, "a provider id");
name_id!(Role, "a role");
name_id!(Permission, "a permission");
name_id!(
    /// What sort of capture this is, in the app's own words: `reading`, `hazard`.
    Kind,
    "a capture's kind"
);
name_id!(Collection, "a collection's name");
