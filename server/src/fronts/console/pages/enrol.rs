//! A code for a phone to scan, and the wait for it to appear.

use askama::Template;
use fieldpass_protocol::secret::Secret;

use crate::access::apps::AppKind;
use crate::access::holders::{self, AdminScope};
use crate::field::devices::enrolment_links::{self, Enrolment, NewEnrolment};
use crate::field::devices::list::{self, ListedDevice};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::ConsoleResult;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::qr::{Qr, qr};
use crate::platform::authority::PlantAuthority;

#[derive(Template)]
#[template(path = "console/enrol.html")]
struct EnrolFormPage {
    c: Console,
    reach: AdminScope,
}

#[derive(Template)]
#[template(path = "console/enrolling.html")]
struct Wait {
    c: Console,
    link: Enrolment,
    /// Only on the first showing: the hub keeps no link.
    code: Option<(Secret, Qr)>,
    phone: Option<ListedDevice>,
}

pub async fn show(mut c: Console) -> ConsoleResult {
    let conn = &mut c.hub.db.read();
    let authority = c.to::<PlantAuthority>()?;
    let Some(id) = c.query.maybe("link")? else {
        let mut reach = holders::scope_of(conn, &c.admin).await?;
        reach.apps.retain(|app| app.kind == AppKind::Device);
        reach.plants.retain(|plant| authority.covers(&plant.id));
        return Ok(render(&EnrolFormPage { c, reach }));
    };
    let link = enrolment_links::show(conn, &authority, id).await?;
    let phone = match link.device_id {
        Some(id) => Some(list::show(conn, &authority, id).await?),
        None => None,
    };
    let secret = c.flash.as_mut().and_then(|flash| flash.secret.take());
    let code = secret.map(|secret| qr(secret.expose()).map(|qr| (secret, qr))).transpose()?;
    Ok(render(&Wait { c, link, code, phone }))
}

pub async fn act(c: Console) -> ConsoleResult {
    let authority = c.to()?;
    let new =
        NewEnrolment { app: c.form.need("app")?, plant: c.form.need("plant")?, label: c.form.need("label")? };
    let issued = enrolment_links::create(&c.hub, &authority, new).await?;
    c.go(&format!("/console/enrol?link={}", issued.id), "", Some(issued.link))
}
