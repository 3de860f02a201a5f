//! Sets a role template, or asks for approval to set it.

use crate::access::template_changes::TemplateChange;
use crate::access::templates::{HolderKind, Template, TemplateRole};
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::state::Platform;
use crate::workflows::approvals::{self, Approver, NewRequest, OrPending, Subject};

/// A template that gives more of a Confidential or Secret app waits for approval. Once it is approved, changes to the
/// org chart need none.
pub async fn set(
    platform: &Platform,
    it: &ItAuthority,
    mut change: TemplateChange,
) -> OpResult<OrPending<Option<Template>>> {
    it.must_have_stepped_up()?;
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    let (app, name) = change.validate(&mut tx, it).await?;
    let before = change.stored(&mut tx, it.org).await?;
    let reaches_further =
        change.passes_down != Some(false) && before.as_ref().is_some_and(|before| !before.passes_down);
    let is_new = |given: &TemplateRole| {
        reaches_further || before.as_ref().is_none_or(|before| !before.roles.contains(given))
    };
    let mut roles = change.roles.clone().unwrap_or_default();
    if before.as_ref().is_some_and(|before| {
        change.roles.is_none() || (before.passes_down && change.passes_down == Some(false))
    }) {
        roles.extend(change.inherited_from_above(&mut tx, it.org).await?);
    }
    let approvers = roles
        .iter()
        .filter(|given| is_new(given))
        .filter_map(|given| Approver::for_grant(&app, &given.role, it, None));
    let outcome = match approvers.max() {
        Some(approver) => {
            let roles: Vec<String> = roles.iter().map(TemplateRole::in_words).collect();
            let below = if change.holder == HolderKind::Position
                && (change.passes_down != Some(false)
                    || change.roles.as_ref().map(Vec::len) != Some(roles.len()))
            {
                ", and those below it"
            } else {
                ""
            };
            let summary =
                format!("{} in {} for the {} {name}{below}", roles.join(", "), app.name, change.holder);
            let new_request = NewRequest {
                app: app.id,
                subject: Subject::Template(change),
                summary,
                reason: None,
                approvers: vec![approver],
            };
            OrPending::Pending(approvals::file(platform, &mut tx, it, new_request).await?.into())
        }
        None => OrPending::Done(change.carry_out(&platform.journal, &mut tx, it, None).await?),
    };
    tx.commit().await?;
    Ok(outcome)
}
