//! The work that keeps an organisation's governance rules: reviews, idle accounts and emergency access.

pub mod conflicts;
pub mod emergency;
pub mod idle;
pub mod reviews;
pub mod settings;

use fieldpass_protocol::ids::OrgId;

use crate::base::db::{DbResult, Json, sql};
use crate::directory::governance::Governance;
use crate::platform::audit::Actor;
use crate::platform::authority::ItAuthority;
use crate::platform::state::Platform;

/// The organisations that have any governance rule, each with the hub's own authority over it. That authority acts at
/// the steady time.
pub async fn organisations(platform: &Platform) -> DbResult<Vec<(ItAuthority, Governance)>> {
    let query = sql!("SELECT id, governance FROM orgs WHERE governance <> '{}'");
    let all: Vec<(OrgId, Json<Governance>)> = query.all(&mut platform.db.read()).await?;
    let now = platform.steady_time.read().earliest();
    Ok(all
        .into_iter()
        .map(|(org, rules)| (ItAuthority::of_the_hub(Actor::the_hub(org, now)), rules.0))
        .collect())
}
