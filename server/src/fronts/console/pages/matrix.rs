//! People down the side, apps across the top.

use askama::Template;

use super::Shown;
use crate::access::holders::{self, MatrixRow, Reach};
use crate::access::people_list::Filter;
use crate::fronts::console::context::Console;
use crate::fronts::console::show;
use crate::fronts::web::extract::Query;
use crate::fronts::web::html::render;
use crate::platform::paging::Page;

#[derive(Template)]
#[template(path = "console/matrix.html")]
struct View {
    c: Console,
    reach: Reach,
    page: Page<MatrixRow>,
}

pub async fn show(c: Console, Query(filter): Query<Filter>) -> Shown {
    let conn = &mut c.hub.db.read();
    let page = holders::matrix(conn, &c.to()?, &Filter { active: Some(true), ..filter }, &c.paging()).await?;
    Ok(render(&View { reach: holders::reach(conn, &c.admin).await?, c, page }))
}
