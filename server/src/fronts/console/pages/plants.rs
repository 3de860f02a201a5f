//! The plants.

use askama::Template;

use super::Shown;
use crate::directory::plants::{self, Plant};
use crate::fronts::console::context::Console;
use crate::fronts::web::html::render;
use crate::platform::authority::It;
use crate::platform::paging::Page;

#[derive(Template)]
#[template(path = "console/plants.html")]
struct List {
    c: Console,
    page: Page<Plant>,
}

pub async fn list(c: Console) -> Shown {
    let page = plants::list(&mut c.hub.db.read(), &c.to::<It>()?.to()?, &c.paging()).await?;
    Ok(render(&List { c, page }))
}

pub async fn act(c: Console) -> Shown {
    let it = c.to()?;
    let plant = Plant { id: c.form.need("id")?, name: c.form.need("name")? };
    match c.action() {
        "add" => c.done(format!(
            "{} is added. Now give it a Plant Head, under Hub roles.",
            plants::add(&c.hub, &it, plant).await?.name
        )),
        _ => c.done(format!("It is now called {}.", plants::rename(&c.hub, &it, plant).await?.name)),
    }
}
