//! The types of a permission check: an app's policies, a question put to them, and the decision.
//!
//! An action needs a role that has it as a permission. If the app has policies, they must allow it too.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::encoding::Digest;
use crate::ids::{Kind, Permission};
use crate::words;

/// Named values about a person, a resource or a situation.
pub type Facts = Map<String, Value>;

words! {
    #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
    pub enum FactType {
        Text = "text",
        /// Whole, and one that JavaScript holds exactly.
        Number = "number",
        Flag = "flag",
        /// Of texts.
        Set = "set",
    }
}

impl FactType {
    pub fn of(value: &Value) -> Option<Self> {
        match value {
            Value::String(_) => Some(Self::Text),
            Value::Bool(_) => Some(Self::Flag),
            Value::Number(_) => whole(value).map(|_| Self::Number),
            Value::Array(items) => items.iter().all(Value::is_string).then_some(Self::Set),
            Value::Null | Value::Object(_) => None,
        }
    }

    /// The value that a person's attribute has until it is set.
    pub fn empty(self) -> Value {
        match self {
            Self::Text => "".into(),
            Self::Number => 0.into(),
            Self::Flag => false.into(),
            Self::Set => Value::Array(Vec::new()),
        }
    }
}

/// The value as an integer, if JavaScript holds it exactly. `5.0` counts, since JavaScript cannot tell it
/// from `5`.
pub fn whole(value: &Value) -> Option<i64> {
    value
        .as_f64()
        .filter(|number| number.fract() == 0.0 && number.abs() <= crate::limits::SEQ as f64)
        .map(|number| number as i64)
}

pub fn is_fact_name(name: &str) -> bool {
    name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

/// One app's policies.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(
    feature = "schema",
    derive(schemars::JsonSchema),
    schemars(rename = "Policies", deny_unknown_fields)
)]
#[serde(default)]
pub struct Book {
    /// In Cedar.
    pub text: String,
    /// What a question may say of its resource.
    pub resource: BTreeMap<String, FactType>,
    /// What a question may add to its context.
    pub context: BTreeMap<String, FactType>,
    /// The action that each kind of capture is judged as. Other kinds are not judged.
    pub captures: BTreeMap<Kind, Permission>,
    /// For `context.hour` and `context.weekday`.
    pub utc_offset_minutes: i16,
}

/// The part of a lease that policies need. The policies themselves are sent beside the lease, so that every
/// batch need not carry them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Judged {
    /// The digest of the [`Book`]'s JSON, as sent.
    pub policies: Digest,
    pub principal: Facts,
}

#[derive(Clone, Debug)]
pub struct Question {
    pub action: Permission,
    pub resource: Facts,
    pub context: Facts,
}

words! {
    #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
    pub enum Basis {
        Allowed = "allowed",
        /// The gate does not let the person into the app.
        NoAccess = "no_access",
        NoPermission = "no_permission",
        Forbidden = "forbidden",
        NotPermitted = "not_permitted",
        /// A fact was missing or of the wrong type. Cedar would skip such a policy, even one that forbids.
        Undecidable = "undecidable",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "PolicyDecision"))]
pub struct Decision {
    pub allowed: bool,
    pub basis: Basis,
    /// The `@id` of each policy that decided it, in order.
    pub policies: Vec<String>,
    /// For a person: a forbidding policy's `@message`, where it has one.
    pub message: String,
}

impl Decision {
    pub fn new(basis: Basis, message: impl Into<String>) -> Self {
        Self { allowed: basis == Basis::Allowed, basis, policies: Vec::new(), message: message.into() }
    }

    pub fn by_role(permissions: &[Permission], action: &Permission) -> Self {
        match permissions.contains(action) {
            true => Self::new(Basis::Allowed, "Allowed."),
            false => {
                Self::new(Basis::NoPermission, format!("None of your roles has the permission {action}."))
            }
        }
    }
}
