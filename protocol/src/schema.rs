//! JSON Schemas of the types that are written as one string.

use crate::address::HubAddress;
use crate::encoding::Digest;
use crate::ids::{
    AppId, CaptureId, Collection, CountryId, DeviceId, Kind, ModuleId, OrgId, Permission, PlantId, ProjectId,
    ProviderId, Role, SessionId, UserId,
};
use crate::secret::Secret;
use crate::time::Timestamp;

/// Gives each type the schema of a string with these further keywords.
#[macro_export]
macro_rules! string_schema {
    ($keywords:tt: $($type:ty),+) => {$(
        impl ::schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> ::std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut ::schemars::SchemaGenerator) -> ::schemars::Schema {
                let mut schema = ::schemars::json_schema!($keywords);
                schema.insert("type".into(), "string".into());
                schema
            }
        }
    )+};
}

string_schema!({ "format": "uuid" }: CaptureId, DeviceId, OrgId, SessionId, UserId);
string_schema!({ "pattern": "^[A-Za-z0-9][A-Za-z0-9._:-]{0,63}$" }: AppId, Collection, CountryId, ModuleId, ProjectId, Kind, Permission, PlantId, ProviderId, Role);
string_schema!({ "pattern": "^[A-Za-z0-9_-]{43}$" }: Digest);
string_schema!({ "format": "date-time" }: Timestamp);
string_schema!({ "format": "uri" }: HubAddress);
string_schema!({ "minLength": 1 }: Secret);
