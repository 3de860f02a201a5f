//! Publishing a chart: choose a file, see the difference, then publish just that.

use askama::Template;
use fieldpass_protocol::encoding::base64url;

use super::import::file_in;
use crate::base::spreadsheets::ReadOptions;
use crate::base::text;
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::ConsoleResult;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::authority::ItAuthority;
use crate::workflows::org_chart::plan::{ChartSummary, Difference};
use crate::workflows::org_chart::publish::{self, PublishMode};

#[derive(Template)]
#[template(path = "console/publish.html")]
struct PublishChartPage {
    c: Console,
    preview: Option<ChartPreview>,
}

struct ChartPreview {
    name: String,
    file: String,
    difference: Difference,
}

fn effects(summary: &ChartSummary) -> String {
    let effects = [
        (summary.positions_added, "position", "added"),
        (summary.positions_changed, "position", "changed"),
        (summary.positions_removed, "position", "removed"),
        (summary.people_added, "person", "added"),
        (summary.people_moved, "person", "moved"),
        (summary.people_unplaced, "person", "left without a position"),
        (summary.roles_gained, "role", "gained"),
        (summary.roles_lost, "role", "lost"),
    ];
    let effects = effects
        .into_iter()
        .filter(|effect| effect.0 > 0)
        .map(|(count, noun, what)| format!("{} {what}", text::counted(count, noun)));
    Some(effects.collect::<Vec<_>>().join(", "))
        .filter(|all| !all.is_empty())
        .unwrap_or_else(|| "no difference".into())
}

pub async fn show(c: Console) -> ConsoleResult {
    c.to::<ItAuthority>()?;
    Ok(render(&PublishChartPage { c, preview: None }))
}

pub async fn act(c: Console) -> ConsoleResult {
    let it = c.to::<ItAuthority>()?;
    let form = &c.form;
    let (name, file) = file_in(form)?;
    let options =
        ReadOptions { encoding: form.maybe("encoding")?, date_order: None, sheet: form.maybe("sheet")? };
    let run = if c.action() == "apply" {
        PublishMode::Apply(Some(form.need("expect")?))
    } else {
        PublishMode::Preview
    };
    let name = name.to_owned();
    let encoded = base64url(&file);
    let difference = publish::publish(&c.hub, &it, file, options, run).await?;
    if difference.applied {
        return c.go(
            "/console/chart",
            format!("The chart is published: {}.", effects(&difference.summary)),
            None,
        );
    }
    Ok(render(&PublishChartPage { c, preview: Some(ChartPreview { name, file: encoded, difference }) }))
}
