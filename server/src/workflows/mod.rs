//! Workflows: operations that span several features, such as off-boarding, imports, publishing an org chart,
//! approvals, governance, backups and housekeeping.
//!
//! It may use `field`, `sign_in`, `access`, `directory`, `platform` and `base`.

pub mod alerts;
pub mod api_tokens;
pub mod approvals;
pub mod apps;
pub mod backup;
pub mod bulk;
pub mod clock_jumps;
pub mod dashboard;
pub mod governance;
pub mod groups;
pub mod housekeeping;
pub mod import;
pub mod journal_replay;
pub mod key_withdrawal;
pub mod notice_delivery;
pub mod org_chart;
pub mod orgs;
pub mod people;
pub mod plant_deletion;
pub mod roles;
pub mod security_settings;
pub mod webhooks;
