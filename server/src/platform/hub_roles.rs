//! The hub's own roles, which are grants in the `console` app.

use fieldpass_protocol::ids::{AppId, Permission, Role};
use fieldpass_protocol::words;
use schemars::JsonSchema;

use crate::base::text::literal;

/// The abilities that an API token for the hub itself can have.
pub const READ_AUDIT: &str = "audit:read";
pub const READ_RECORDS: &str = "records:read";
pub const READ_USERS: &str = "users:read";
pub const WRITE_USERS: &str = "users:write";

words! {
    #[derive(JsonSchema)]
    pub enum HubRole {
        Owner = "owner",
        ItAdmin = "it_admin",
        PlantHead = "plant_head",
        AppAdmin = "app_admin",
        Auditor = "auditor",
        /// It only opens the console. An app's own roles say whose records its holder reads there.
        RecordsReader = "records_reader",
        ConfidentialApprover = "confidential_approver",
        SecretApprover = "secret_approver",
    }
}

impl HubRole {
    /// Another app's role of the same name is not one.
    pub fn of(app: &AppId, role: &Role) -> Option<Self> {
        Self::parse(role.as_str()).filter(|_| *app == console_id())
    }

    pub fn role(self) -> Role {
        literal(self.as_str())
    }

    /// Approvers are a check on IT, so IT cannot appoint them.
    pub fn outranks_it_admin(self) -> bool {
        matches!(self, Self::Owner | Self::ConfidentialApprover | Self::SecretApprover)
    }

    pub fn permissions(self) -> Vec<Permission> {
        let names: &[&str] = match self {
            Self::Owner | Self::ItAdmin => &[READ_AUDIT, READ_RECORDS, READ_USERS, WRITE_USERS],
            Self::Auditor => &[READ_AUDIT, READ_RECORDS],
            Self::PlantHead | Self::AppAdmin | Self::RecordsReader => &[READ_RECORDS],
            Self::ConfidentialApprover | Self::SecretApprover => &[],
        };
        names.iter().map(|name| literal(name)).collect()
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Owner => "Owner",
            Self::ItAdmin => "IT admin",
            Self::PlantHead => "Plant Head",
            Self::AppAdmin => "App admin",
            Self::Auditor => "Auditor",
            Self::RecordsReader => "Records reader",
            Self::ConfidentialApprover => "Approver for Confidential",
            Self::SecretApprover => "Approver for Secret",
        }
    }
}

pub fn console_id() -> AppId {
    literal("console")
}
