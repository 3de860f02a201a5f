//! The paths of the hub's own pages that messages link to.

use fieldpass_protocol::ids::AppId;

use crate::platform::hub_roles;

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
