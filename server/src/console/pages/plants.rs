//! The plants.

use super::Shown;
use crate::access::authority::It;
use crate::console::Console;
use crate::plants::{self, Plant};
use crate::web::html::render;
use crate::web::paging::Page;
use askama::Template;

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
