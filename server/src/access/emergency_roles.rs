//! Where a person may hold an app's emergency role. It depends on the roles that they hold already.

use std::collections::BTreeSet;

use crate::access::apps::App;
use crate::access::grants::{Grant, Source};
use crate::platform::place::Place;

/// The places where someone with the grants `held` may take the emergency role. Emergency access never qualifies them
/// for more of it.
pub fn eligible_places(app: &App, held: &[Grant]) -> BTreeSet<Place> {
    let qualifies = |grant: &&Grant| {
        grant.source != Source::Emergency
            && app.emergency.as_ref().is_some_and(|rule| rule.open_to.contains(&grant.role))
    };
    held.iter().filter(qualifies).map(|grant| grant.place.clone()).collect()
}

/// Removes each emergency grant whose qualifying role has gone.
pub fn drop_unqualified(app: &App, held: &mut Vec<Grant>) {
    if held.iter().any(|grant| grant.source == Source::Emergency) {
        let places = eligible_places(app, held);
        held.retain(|grant| grant.source != Source::Emergency || places.contains(&grant.place));
    }
}
