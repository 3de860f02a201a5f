//! One box that finds phones and people.

use askama::Template;

use super::Shown;
use crate::access::people_list;
use crate::base::text::Name;
use crate::directory::people::{self, User};
use crate::field::devices::list::{self, Listed};
use crate::fronts::console::context::Console;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::authority::{It, PlantAuthority};
use crate::platform::paging::{Page, Paging};

#[derive(Template)]
#[template(path = "console/search.html")]
struct View {
    c: Console,
    devices: Page<Listed>,
    people: Page<User>,
}

pub async fn show(c: Console) -> Shown {
    let (authority, few) = (c.to::<PlantAuthority>()?, Paging::new(None, 10));
    let Some(q) = c.query.maybe::<Name>("q")? else {
        return Ok(render(&View { c, devices: Page::default(), people: Page::default() }));
    };
    let devices = async {
        let filter = list::Filter { q: Some(q.clone()), ..Default::default() };
        list::list(&mut c.hub.db.read(), &authority, &filter, &few).await
    };
    let people = async {
        let Ok(it) = c.to::<It>() else { return Ok(Page::default()) };
        let filter = people_list::Filter { q: Some(q.clone()), ..Default::default() };
        people_list::list(&mut c.hub.db.read(), &it.to()?, &filter, &few).await
    };
    let (devices, people) = tokio::try_join!(devices, people)?;
    Ok(render(&View { c, devices, people }))
}
