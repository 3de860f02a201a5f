//! Scopes. What a person may do comes from their grants; a scope only says which tokens to issue.

use std::collections::BTreeSet;
use std::fmt;

use fieldpass_protocol::words;
use serde::{Deserialize, Serialize};

use crate::base::db::convert;

words! {
    pub enum Scope {
        OpenId = "openid",
        Email = "email",
        Profile = "profile",
        OfflineAccess = "offline_access",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scopes(BTreeSet<Scope>);

impl Scopes {
    /// Skips scopes that the hub does not know (OpenID Connect Core section 3.1.2.1).
    pub fn known(text: &str) -> Self {
        Self(text.split(' ').filter_map(Scope::parse).collect())
    }

    pub fn has(&self, scope: Scope) -> bool {
        self.0.contains(&scope)
    }

    pub fn and(mut self, scope: Scope) -> Self {
        self.0.insert(scope);
        self
    }

    pub fn openid(&self) -> bool {
        self.has(Scope::OpenId)
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.0.is_superset(&other.0)
    }
}

impl fmt::Display for Scopes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(|scope| scope.as_str()).collect::<Vec<_>>().join(" "))
    }
}

convert!(Scopes as String, ToString::to_string, |text| Some(Scopes::known(&text)));
