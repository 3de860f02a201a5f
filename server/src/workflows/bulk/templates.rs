//! Sets a template that reaches many people, as a bulk change. The template is written in the switch.

use super::{BulkError, BulkResult, BulkWork, FEW_PEOPLE};
use crate::access::template_changes::TemplateChange;
use crate::access::templates::{self, HolderKind, ReplacedTemplate, Template};
use crate::base::db::{Conn, DbResult, ExclusiveTx};
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::ids::RequestId;
use fieldpass_protocol::ids::OrgId;
use fieldpass_protocol::json;

pub async fn reaches_many(conn: &mut Conn, org: OrgId, change: &TemplateChange) -> DbResult<bool> {
    Ok(templates::people_under(conn, org, change.holder, change.holder_id.as_str()).await?.len() > FEW_PEOPLE)
}

impl BulkWork<'_> {
    pub async fn mark_people_under(&self, template: &TemplateChange) -> BulkResult<()> {
        let conn = &mut self.platform.db.read();
        let reached =
            templates::people_under(conn, self.change.org_id, template.holder, template.holder_id.as_str())
                .await?;
        let mut steps = self.steps(&reached);
        while let Some((mut tx, people)) = steps.next().await? {
            people::staging::mark(&mut tx, &self.change, people).await?;
            steps.commit(tx).await?;
        }
        Ok(())
    }

    /// Call it in the switch's transaction. It keeps the old template, for settling to compare with.
    pub async fn set_template(
        &self,
        tx: &mut ExclusiveTx,
        it: &ItAuthority,
        mut template: TemplateChange,
        request: Option<RequestId>,
    ) -> BulkResult<Option<Template>> {
        // Only a chart moves people between positions, and that is a bulk change too. But a few can join a group.
        if template.holder == HolderKind::Group
            && !self.subjects_of(tx, &[Event::GroupChanged]).await?.is_empty()
        {
            let unmarked = templates::unmarked_members(tx, template.holder_id.as_str()).await?;
            if unmarked.len() > FEW_PEOPLE {
                return Err(BulkError::Outdated);
            }
            people::staging::mark(tx, &self.change, &unmarked).await?;
        }
        template.validate(tx, it).await?;
        let replaced = ReplacedTemplate {
            holder: template.holder,
            holder_id: template.holder_id.to_string(),
            app: template.app.clone(),
            before: template.stored(tx, it.org).await?,
        };
        self.change.keep_details(tx, json::to_string(&replaced)).await?;
        Ok(template.write(tx, it, request).await?)
    }
}
