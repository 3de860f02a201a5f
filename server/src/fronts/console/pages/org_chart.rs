//! The org chart and the groups, and one position or group with its templates.

use askama::Template;

use super::templates::TemplatesSection;
use crate::access::positions::{self, PositionDetails};
use crate::access::templates::{HolderKind, Templates};
use crate::base::text::Name;
use crate::directory::groups::{self, Group};
use crate::directory::org_chart::Position;
use crate::directory::org_chart::browse::{self, PositionFilter};
use crate::directory::people::{self, User};
use crate::fronts::console::context::Console;
use crate::fronts::console::form::value;
use crate::fronts::console::refusal::{ConsoleResult, PagePath, PageQuery};
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::authority::Auditor;
use crate::platform::error::OpError;
use crate::platform::paging::Page;

const MEMBERS_SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "console/chart.html")]
struct OrgChartPage {
    c: Console,
    page: Page<Position>,
    /// The second level, for a chart with one position at the top.
    below: Page<Position>,
}

pub async fn list(c: Console) -> ConsoleResult {
    let filter = PositionFilter { q: c.query.optional("q")?, parent: None, top: !c.query.is_on("q") };
    let conn = &mut c.hub.db.read();
    let reader = c.to()?;
    let page = browse::list(conn, &reader, &filter, &c.paging()).await?;
    let below = match page.items.as_slice() {
        [top] if filter.top && !c.query.is_on("after") => {
            let filter = PositionFilter { parent: Some(value("id", &top.id)?), ..PositionFilter::default() };
            browse::list(conn, &reader, &filter, &c.paging()).await?
        }
        _ => Page::default(),
    };
    Ok(render(&OrgChartPage { c, page, below }))
}

#[derive(Template)]
#[template(path = "console/position.html")]
struct PositionPage {
    c: Console,
    details: PositionDetails,
    below: Page<Position>,
    section: TemplatesSection,
}

/// Its id is in the query, since HR's codes can be anything, even `..`.
pub async fn show(c: Console) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let reader = c.to()?;
    let id = c.query.required::<Name>("id")?;
    let details = positions::one(conn, &reader, &id).await?;
    let section = TemplatesSection::of(&c, id.as_str(), details.templates.clone(), &details.above).await?;
    let below = browse::list(
        conn,
        &reader,
        &PositionFilter { parent: Some(id), ..PositionFilter::default() },
        &c.paging(),
    )
    .await?;
    Ok(render(&PositionPage { c, details, below, section }))
}

#[derive(Template)]
#[template(path = "console/groups.html")]
struct GroupsPage {
    c: Console,
    page: Page<Group>,
}

pub async fn groups(c: Console, PageQuery(filter): PageQuery<groups::GroupFilter>) -> ConsoleResult {
    let page = groups::list(&mut c.hub.db.read(), &c.to()?, &filter, &c.paging()).await?;
    Ok(render(&GroupsPage { c, page }))
}

#[derive(Template)]
#[template(path = "console/group.html")]
struct GroupPage {
    c: Console,
    group: Group,
    count: usize,
    members: Vec<User>,
    section: TemplatesSection,
}

pub async fn group(c: Console, PagePath(id): PagePath<Name>) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let org = c.to::<Auditor>()?.org;
    let group = groups::find(conn, org, id.as_str()).await?.ok_or_else(|| OpError::not_found("group"))?;
    let ids = groups::members::of(conn, &group.id).await?;
    let mut members =
        people::find_all(conn, &ids.iter().copied().take(MEMBERS_SHOWN).collect::<Vec<_>>()).await?;
    members.sort_by_key(|user| user.email.key());
    let templates = Templates::of(conn, org, None, std::slice::from_ref(&group.id)).await?;
    let section = TemplatesSection::of(
        &c,
        &group.id,
        templates.at(HolderKind::Group, &group.id).cloned().collect(),
        &[],
    )
    .await?;
    Ok(render(&GroupPage { c, group, count: ids.len(), members, section }))
}
