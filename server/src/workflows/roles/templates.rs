//! Sets a role template, or asks for approval to set it.

use crate::access::template_changes::TemplateChange;
use crate::access::templates::{HolderKind, Template, TemplateRole};
use crate::base::db::Conn;
use crate::base::heavy;
use crate::directory::bulk_changes::BulkKind;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;
use crate::workflows::approvals::{self, Approver, NewRequest, OrPending, Subject};
use crate::workflows::bulk::{self, BulkOperation, BulkResult, BulkWork};

/// A template that gives more of a Confidential or Secret app waits for approval. Once it is approved, changes to the
/// org chart need none.
pub async fn set(
    platform: &Platform,
    it: &ItAuthority,
    mut change: TemplateChange,
) -> OpResult<OrPending<Option<Template>>> {
    it.must_have_stepped_up()?;
    let reaches_many =
        heavy::run(bulk::templates::reaches_many(&mut platform.db.read(), it.org, &change)).await?;
    let mut tx = platform.db.begin_exclusive_in(it.org).await?;
    let outcome = match request_for(&mut tx, it, &mut change).await? {
        Some(request) => OrPending::Pending(approvals::file(platform, &mut tx, it, request).await?.into()),
        None if reaches_many => {
            drop(tx);
            return heavy::run(bulk::run(platform, it, &WideTemplate { it, change }))
                .await
                .map(OrPending::Done);
        }
        None => OrPending::Done(change.carry_out(&platform.journal, &mut tx, it, None).await?),
    };
    tx.commit().await?;
    Ok(outcome)
}

struct WideTemplate<'a> {
    it: &'a ItAuthority,
    change: TemplateChange,
}

impl BulkOperation for WideTemplate<'_> {
    type Output = Option<Template>;
    const KIND: BulkKind = BulkKind::Template;

    async fn attempt(&self, work: &BulkWork<'_>) -> BulkResult<Option<Template>> {
        work.mark_people_under(&self.change).await?;
        let mut tx = work.begin_switch().await?;
        let mut change = self.change.clone();
        if request_for(&mut tx, self.it, &mut change).await?.is_some() {
            return Err(OpError::conflict(
                "Nothing was changed, because this now needs approval. Ask again.",
            )
            .into());
        }
        let template = work.set_template(&mut tx, self.it, change, None).await?;
        tx.commit().await?;
        Ok(template)
    }
}

/// Checks the change, and returns the request to file if it needs approval.
async fn request_for(
    conn: &mut Conn,
    it: &ItAuthority,
    change: &mut TemplateChange,
) -> OpResult<Option<NewRequest>> {
    let (app, name) = change.validate(conn, it).await?;
    let before = change.stored(conn, it.org).await?;
    let reaches_further =
        change.passes_down != Some(false) && before.as_ref().is_some_and(|before| !before.passes_down);
    let is_new = |given: &TemplateRole| {
        reaches_further || before.as_ref().is_none_or(|before| !before.roles.contains(given))
    };
    let mut roles = change.roles.clone().unwrap_or_default();
    if before.as_ref().is_some_and(|before| {
        change.roles.is_none() || (before.passes_down && change.passes_down == Some(false))
    }) {
        roles.extend(change.inherited_from_above(conn, it.org).await?);
    }
    let approvers = roles
        .iter()
        .filter(|given| is_new(given))
        .filter_map(|given| Approver::for_grant(&app, &given.role, it, None));
    let Some(approver) = approvers.max() else { return Ok(None) };
    let roles: Vec<String> = roles.iter().map(TemplateRole::in_words).collect();
    let below = if change.holder == HolderKind::Position
        && (change.passes_down != Some(false) || change.roles.as_ref().map(Vec::len) != Some(roles.len()))
    {
        ", and those below it"
    } else {
        ""
    };
    let summary = format!("{} in {} for the {} {name}{below}", roles.join(", "), app.name, change.holder);
    let subject = Subject::Template(change.clone());
    Ok(Some(NewRequest { app: app.id, subject, summary, reason: None, approvers: vec![approver] }))
}
