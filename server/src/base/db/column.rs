//! Rust values as columns, and rows as Rust values.

use std::sync::Arc;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{
    AppId, CaptureId, ChainId, Collection, CountryId, DeviceId, Kind, OrgId, PlantId, ProjectId, ProviderId,
    Role, SessionId, UserId,
};
use fieldpass_protocol::json;
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::sync::DeviceStanding;
use fieldpass_protocol::time::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::postgres::PgRow;
use sqlx::{ColumnIndex, Decode, Postgres, Row as _, Type};

use super::{DbError, DbResult};

/// A bound argument. Even a null has a type, because PostgreSQL needs one.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Value {
    Integer(Option<i64>),
    Boolean(Option<bool>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

/// A value as SQLite and a backup hold it. A boolean is a number.
#[derive(Default)]
pub enum Cell {
    #[default]
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// One of the four types that the schema uses.
pub trait StoredType: for<'r> Decode<'r, Postgres> + Type<Postgres> + Sized {
    fn value(stored: Option<Self>) -> Value;
    fn from_cell(cell: Cell) -> Option<Self>;
}

/// A Rust type that is stored in one column.
pub trait Column: Sized {
    type Stored: StoredType;

    fn store(&self) -> Option<Self::Stored>;
    fn load(stored: Option<Self::Stored>) -> Option<Self>;
}

macro_rules! stored {
    ($($type:ty => $variant:ident, $($cell:pat => $read:expr),+;)+) => {$(
        impl StoredType for $type {
            fn value(stored: Option<Self>) -> Value {
                Value::$variant(stored)
            }

            fn from_cell(cell: Cell) -> Option<Self> {
                match cell {
                    $($cell => Some($read),)+
                    _ => None,
                }
            }
        }

        impl Column for $type {
            type Stored = Self;

            fn store(&self) -> Option<Self> {
                Some(self.to_owned())
            }

            fn load(stored: Option<Self>) -> Option<Self> {
                stored
            }
        }
    )+};
}

// SQLite lets any column hold any type. Text and bytes are read as each other, so that even a damaged audit entry
// can be read and reported.
stored! {
    i64 => Integer, Cell::Integer(number) => number;
    bool => Boolean, Cell::Integer(number) => number != 0;
    String => Text, Cell::Text(text) => text, Cell::Bytes(bytes) => String::from_utf8_lossy(&bytes).into();
    Vec<u8> => Bytes, Cell::Bytes(bytes) => bytes, Cell::Text(text) => text.into();
}

impl<T: Column> Column for Option<T> {
    type Stored = T::Stored;

    fn store(&self) -> Option<T::Stored> {
        self.as_ref()?.store()
    }

    fn load(stored: Option<T::Stored>) -> Option<Self> {
        if stored.is_none() { Some(None) } else { T::load(stored).map(Some) }
    }
}

/// Implements [`Column`] from a pair of conversions.
macro_rules! convert {
    ($type:ty as $stored:ty, $store:expr, $load:expr) => {
        impl $crate::base::db::Column for $type {
            type Stored = $stored;

            fn store(&self) -> Option<$stored> {
                let store: fn(&Self) -> $stored = $store;
                Some(store(self))
            }

            fn load(stored: Option<$stored>) -> Option<Self> {
                let load: fn($stored) -> Option<Self> = $load;
                load(stored?)
            }
        }
    };
}

/// Implements [`Column`] as text, for types with `Display` and `FromStr`.
macro_rules! text_column {
    ($($type:ty),+) => {
        $($crate::base::db::convert!($type as String, ToString::to_string, |text| text.parse().ok());)+
    };
}

/// Declares an id that only the hub knows: a UUID, as a column and in the API.
macro_rules! hub_id {
    ($name:ident, $what:literal) => {
        fieldpass_protocol::uuid_id!($name, $what);
        fieldpass_protocol::string_schema!({ "format": "uuid" }: $name);
        $crate::base::db::text_column!($name);
    };
}

/// Implements [`Column`] as text, for enums declared with `words!`.
macro_rules! word_column {
    ($($type:ty),+) => {
        $($crate::base::db::convert!($type as String, ToString::to_string, |text| <$type>::parse(&text));)+
    };
}
pub(crate) use {convert, hub_id, text_column, word_column};

convert!(u32 as i64, |number| i64::from(*number), |number| number.try_into().ok());

convert!(u64 as i64, |number| i64::try_from(*number).unwrap_or(i64::MAX), |number| number.try_into().ok());

convert!(Timestamp as i64, |time| time.millis(), |millis| Some(Timestamp::from_millis(millis)));

convert!(Digest as Vec<u8>, |digest| digest.0.to_vec(), |bytes| bytes.try_into().ok().map(Digest));

text_column!(
    AppId, CaptureId, ChainId, Collection, CountryId, DeviceId, Kind, OrgId, PlantId, ProjectId, ProviderId,
    Role, SessionId, UserId
);
word_column!(DeviceStanding, HoldReason, ReviewState);

/// A value kept as JSON text.
#[derive(Clone, Debug, Default, Serialize, serde::Deserialize, schemars::JsonSchema)]
#[serde(transparent)]
pub struct Json<T>(pub T);

impl<T: Serialize + DeserializeOwned> Column for Json<T> {
    type Stored = String;

    fn store(&self) -> Option<String> {
        Some(json::to_string(&self.0))
    }

    fn load(stored: Option<String>) -> Option<Self> {
        serde_json::from_str(&stored?).ok().map(Self)
    }
}

impl<T> std::ops::Deref for Json<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

pub type ColumnNames = Arc<[Box<str>]>;

pub enum Row {
    Sqlite(ColumnNames, Vec<Cell>),
    Postgres(PgRow),
}

/// A column's name or number.
pub trait Index: ColumnIndex<PgRow> + Copy {
    fn position_in(self, names: &[Box<str>]) -> Option<usize>;
}

impl Index for usize {
    fn position_in(self, _: &[Box<str>]) -> Option<usize> {
        Some(self)
    }
}

impl Index for &str {
    fn position_in(self, names: &[Box<str>]) -> Option<usize> {
        names.iter().position(|name| **name == *self)
    }
}

impl Row {
    /// Each column can be taken once.
    pub fn take<T: Column>(&mut self, index: impl Index) -> DbResult<T> {
        let stored = match self {
            Self::Sqlite(names, cells) => {
                index.position_in(names).and_then(|at| match std::mem::take(cells.get_mut(at)?) {
                    Cell::Null => Some(None),
                    cell => T::Stored::from_cell(cell).map(Some),
                })
            }
            Self::Postgres(row) => Some(row.try_get(index)?),
        };
        stored.and_then(T::load).ok_or_else(|| DbError::Unreadable(format!("{index:?}")))
    }
}

pub trait FromRow: Sized {
    fn from_row(row: &mut Row) -> DbResult<Self>;
}

macro_rules! tuple_row {
    ($($name:ident $index:literal),+) => {
        impl<$($name: Column),+> FromRow for ($($name,)+) {
            fn from_row(row: &mut Row) -> DbResult<Self> {
                Ok(($(row.take::<$name>($index)?,)+))
            }
        }
    };
}

tuple_row!(A 0_usize);

tuple_row!(A 0_usize, B 1_usize);

tuple_row!(A 0_usize, B 1_usize, C 2_usize);

tuple_row!(A 0_usize, B 1_usize, C 2_usize, D 3_usize);

/// Declares a struct whose fields are read from the columns of the same names.
macro_rules! record {
    ($(#[$meta:meta])* $vis:vis struct $name:ident { $($(#[$fmeta:meta])* $fvis:vis $field:ident: $type:ty,)+ }) => {
        $(#[$meta])*
        $vis struct $name {
            $($(#[$fmeta])* $fvis $field: $type,)+
        }

        impl $crate::base::db::FromRow for $name {
            fn from_row(row: &mut $crate::base::db::Row) -> $crate::base::db::DbResult<Self> {
                Ok(Self { $($field: row.take(stringify!($field))?,)+ })
            }
        }
    };
}
pub(crate) use record;
