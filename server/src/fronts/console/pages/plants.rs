//! The plants.

use askama::Template;

use crate::base::time_zones::Zone;
use crate::directory::plants::{self, Plant, PlantChange};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::ConsoleResult;
use crate::fronts::web::html::render;
use crate::platform::authority::ItAuthority;
use crate::workflows::plant_deletion;

#[derive(Template)]
#[template(path = "console/plants.html")]
struct PlantsPage {
    c: Console,
    plants: Vec<Plant>,
}

pub async fn list(c: Console) -> ConsoleResult {
    let plants = plants::of_org(&mut c.hub.db.read(), c.to::<ItAuthority>()?.org).await?;
    Ok(render(&PlantsPage { c, plants }))
}

pub async fn act(c: Console) -> ConsoleResult {
    let it = c.to()?;
    if c.action() == "delete" {
        let plant = plant_deletion::delete(&c.hub.db, &it, &c.form.required("id")?).await?;
        return c.done(format!("{} is deleted.", plant.name));
    }
    let (id, name) = (c.form.required("id")?, c.form.required("name")?);
    let time_zone = c.form.optional("time_zone")?;
    if c.action() == "add" {
        let plant =
            plants::add(&c.hub.db, &it, Plant { id, name, time_zone: time_zone.unwrap_or_default() }).await?;
        return c.done(format!("{} is added. Now give it a Plant Head, under Hub roles.", plant.name));
    }
    let plant =
        plants::change(&c.hub.db, &it, &id, PlantChange { name, time_zone }, c.form.expected()).await?;
    c.done(format!("It is now called {}, and its time zone is {}.", plant.name, plant.time_zone))
}
