//! One box that finds phones and people.

use super::Shown;
use crate::access::authority::{It, PlantAuthority};
use crate::console::{Console, show};
use crate::devices::list::{self, Listed};
use crate::people::{self, User};
use crate::text::Name;
use crate::web::html::render;
use crate::web::paging::{Page, Paging};
use askama::Template;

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
        let filter = people::Filter { q: Some(q.clone()), ..Default::default() };
        people::list(&mut c.hub.db.read(), &it.to()?, &filter, &few).await
    };
    let (devices, people) = tokio::try_join!(devices, people)?;
    Ok(render(&View { c, devices, people }))
}
