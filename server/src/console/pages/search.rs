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
    let (authority, conn, few) = (c.to::<PlantAuthority>()?, &mut c.hub.db.read(), Paging::new(None, 10));
    let (mut devices, mut people) = (Page::default(), Page::default());
    if let Some(q) = c.query.maybe::<Name>("q")? {
        devices =
            list::list(conn, &authority, &list::Filter { q: Some(q.clone()), ..Default::default() }, &few)
                .await?;
        if let Ok(it) = c.to::<It>() {
            people =
                people::list(conn, &it.to()?, &people::Filter { q: Some(q), ..Default::default() }, &few)
                    .await?;
        }
    }
    Ok(render(&View { c, devices, people }))
}
