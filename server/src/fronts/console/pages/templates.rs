//! The templates of one position or group, and the forms that change them.

use super::access::{self, GrantOptions};
use crate::access::holders::{self, AdminScope};
use crate::access::template_changes::TemplateChange;
use crate::access::templates::{HolderKind, Template, TemplateRole, Templates};
use crate::base::text::Name;
use crate::directory::org_chart::Position;
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PagePath};
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::hub_roles::{self, HubRole};
use crate::workflows::roles::templates;

pub struct TemplatesSection {
    /// Each with the position that it is inherited from, unless it is their own.
    pub templates: Vec<(Template, Option<Position>)>,
    pub scope: AdminScope,
    pub offers: Vec<GrantOptions>,
}

impl TemplatesSection {
    pub async fn of(
        c: &Console,
        holder: &str,
        templates: Vec<Template>,
        above: &[Position],
    ) -> OpResult<Self> {
        let mut scope = holders::scope_of(&mut c.hub.db.read(), &c.admin).await?;
        for app in &mut scope.apps {
            app.roles.retain(|role| {
                c.admin.is_it_admin()
                    && (app.id != hub_roles::console_id() || *role == HubRole::PlantHead.role())
            });
        }
        let inherited_from = |template: &Template| {
            above.iter().find(|position| position.id == template.holder_id && position.id != holder).cloned()
        };
        let templates =
            templates.into_iter().map(|template| (template.clone(), inherited_from(&template))).collect();
        Ok(Self { templates, offers: access::offers(&scope, |_| true), scope })
    }
}

pub async fn act_for_position(c: Console) -> ConsoleResult {
    act(&c, HolderKind::Position, c.query.required("id")?).await
}

pub async fn act_for_group(c: Console, PagePath(id): PagePath<Name>) -> ConsoleResult {
    act(&c, HolderKind::Group, id).await
}

async fn act(c: &Console, holder: HolderKind, holder_id: Name) -> ConsoleResult {
    let it = c.to::<ItAuthority>()?;
    let form = &c.form;
    let (app, roles, passes_down) = match c.action() {
        "template" => {
            let chosen = access::chosen(c)?;
            let own =
                Templates::of(&mut c.hub.db.read(), it.org, Some(&chosen.app), &[holder_id.to_string()])
                    .await?;
            let kept = own.at(holder, holder_id.as_str()).find(|_| !form.is_on("instead"));
            let mut roles = kept.map(|kept| kept.roles.0.clone()).unwrap_or_default();
            // If the template did not pass down before, adding a role must not make it start to.
            let passes_down = !form.is_on("not_below") && kept.is_none_or(|kept| kept.passes_down);
            let place = chosen.place;
            let role = TemplateRole {
                role: chosen.role,
                own: form.optional("own")?,
                plant: place.plant,
                project: place.project,
                country: place.country,
            };
            roles.extend((!roles.contains(&role)).then_some(role));
            (chosen.app, Some(roles), passes_down)
        }
        "stop" => (form.required("app")?, Some(Vec::new()), true),
        "unset" => (form.required("app")?, None, true),
        _ => return Err(c.unknown_action().into()),
    };
    let change = TemplateChange { holder, holder_id, app, roles, passes_down: Some(passes_down) };
    c.done(
        templates::set(&c.hub, &it, change)
            .await?
            .in_words(|_| "The template is saved, and people's roles have followed.".into()),
    )
}
