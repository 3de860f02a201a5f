//! The paths of the hub's own pages that messages link to.

use fieldpass_protocol::ids::{AppId, OrgId};

use crate::platform::hub_roles;

pub const ALERTS: &str = "/console/alerts";
pub const PORTAL: &str = "/me";
pub const PORTAL_ACCESS: &str = "/me/access";

/// Where an app's tokens are in the console.
pub fn tokens_of(app: &AppId) -> String {
    if *app == hub_roles::console_id() {
        "/console/tokens".into()
    } else {
        format!("/console/apps/{app}/tokens")
    }
}

/// A link that opens the page in that organisation, whichever one the browser was last in.
pub fn in_org(link: &str, org: OrgId) -> String {
    let separator = if link.contains('?') { '&' } else { '?' };
    format!("{link}{separator}org={org}")
}
