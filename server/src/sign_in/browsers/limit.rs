//! An organisation's limit on how many browsers one person is signed in with. Devices do not count, and the
//! limit never signs one out.

use serde_json::json;

use crate::access::revocations::{self, EndReason, NamedSessions};
use crate::base::db::{DbResult, Tx, sql};
use crate::directory::orgs::security;
use crate::directory::people;
use crate::platform::audit::{Actor, Event};
use crate::platform::ids::HubSignInId;
use crate::sign_in::sessions::Session;

/// Signs the person out of their least recently used browsers. The newest always gets in, so that a forgotten
/// browser locks nobody out.
pub async fn make_room_for(tx: &mut Tx, new: &Session) -> DbResult<()> {
    let Some(own) = new.hub_sign_in_id else { return Ok(()) };
    let user = new.user_id;
    let org = people::org_of(tx, new.user_id).await?;
    let Some(most) = security::of(tx, org).await?.max_sign_ins else { return Ok(()) };
    let others = sql!(
        "SELECT hub_sign_in_id FROM sessions WHERE user_id = $1 AND ended_at IS NULL AND hub_sign_in_id <> $2
         GROUP BY hub_sign_in_id ORDER BY MAX(rotated_at) DESC",
        user,
        own
    );
    let surplus: Vec<HubSignInId> =
        others.all(tx).await?.into_iter().map(|(id,)| id).skip(most.saturating_sub(1) as usize).collect();
    let actor = Actor::the_hub(org, new.rotated_at);
    for id in surplus {
        for ended in revocations::end_named_sessions(
            tx,
            NamedSessions::UserInBrowser(user, id),
            EndReason::TooManyBrowsers,
            actor.now,
        )
        .await?
        {
            let details = json!({ "sid": ended.id, "how": EndReason::TooManyBrowsers });
            actor.did(Event::Logout).user(user).app(&ended.app_id).details(details).record(tx).await?;
        }
        super::shut_out(tx, id, user).await?;
    }
    Ok(())
}
