//! The people, and one person's page.

use super::Shown;
use super::access::{self, Offer};
use super::audit::history;
use crate::access::authority::It;
use crate::access::changes;
use crate::access::grants::{self, Grant};
use crate::access::holders::{self, Reach};
use crate::audit::{self, list::Line};
use crate::console::{Console, show};
use crate::devices::list::{self, Listed};
use crate::people::moving::{self, Move};
use crate::people::sign_ins::{self, SignIn};
use crate::people::switch::{self, Return};
use crate::people::{self, Filter, Registration, User, identity};
use crate::text::Remark;
use crate::web::extract::{Path, Query};
use crate::web::html::render;
use crate::web::paging::{Page, Paging};
use askama::Template;
use fieldpass_protocol::ids::UserId;

#[derive(Template)]
#[template(path = "console/people.html")]
struct List {
    c: Console,
    page: Page<User>,
}

pub async fn list(c: Console, Query(filter): Query<Filter>) -> Shown {
    let page = people::list(&mut c.hub.db.read(), &c.to::<It>()?.to()?, &filter, &c.paging()).await?;
    Ok(render(&List { c, page }))
}

pub async fn add(c: Console) -> Shown {
    let it = c.to()?;
    let new = Registration {
        email: c.form.need("email")?,
        name: c.form.maybe("name")?,
        provider: c.form.maybe("provider")?,
        subject: None,
    };
    let user = people::add(&c.hub, &it, new).await?;
    c.go(
        &format!("/console/people/{}", user.id),
        format!("{} is registered. Now give them a role.", user.name),
        None,
    )
}

#[derive(Template)]
#[template(path = "console/person.html")]
struct One {
    c: Console,
    user: User,
    grants: Vec<Grant>,
    sign_ins: Vec<SignIn>,
    phones: Vec<Listed>,
    history: Vec<Line>,
    offers: Vec<Offer>,
    reach: Reach,
}

pub async fn show(c: Console, Path(id): Path<UserId>) -> Shown {
    let (conn, it) = (&mut c.hub.db.read(), c.to::<It>()?);
    let (user, reach) = (people::require(conn, &it, id).await?, holders::reach(conn, &it).await?);
    let theirs = list::Filter { user_id: Some(id), ..Default::default() };
    Ok(render(&One {
        grants: grants::live(conn, id, None, it.now).await?,
        sign_ins: sign_ins::list(conn, &it, id).await?,
        phones: list::list(conn, &it.to()?, &theirs, &Paging::default()).await?.items,
        history: history(&c, audit::list::Filter { user_id: Some(id), ..Default::default() }).await?,
        offers: access::offers(&reach, |_| true),
        c,
        user,
        reach,
    }))
}

pub async fn act(c: Console, Path(id): Path<UserId>) -> Shown {
    let (hub, it, form) = (&c.hub, c.to::<It>()?, &c.form);
    let reason = || form.need::<Remark>("reason");
    match c.action() {
        "grant" => {
            let new = access::chosen(&c)?;
            let until = new
                .expires_at
                .map_or_else(|| "with no end date".into(), |end| format!("until {}", show::day(&end)));
            changes::change(hub, &it.to()?, id, new.into()).await?;
            c.done(format!("They have the role now, {until}."))
        }
        "disable" => {
            let user = switch::disable(hub, &it, id, reason()?.as_str()).await?;
            c.done(format!(
                "{} is off-boarded. Every sign-in has ended, and every role is revoked.",
                user.name
            ))
        }
        "enable" => {
            let user = switch::enable(
                hub,
                &it,
                id,
                Return { reason: reason()?, restore_grants: Some(form.is_on("restore")) },
            )
            .await?;
            c.done(format!("{} can sign in again.", user.name))
        }
        "sign-out" => {
            let ended = sign_ins::end_all(hub, &it, id, reason()?.as_str()).await?;
            c.done(format!("{} ended.", show::counted(ended, "sign-in")))
        }
        "identity" => {
            identity::vouch_for(hub, &it, id, &form.need("account_id")?).await?;
            c.done("That account now opens this one.")
        }
        "move" => {
            let to = Move {
                provider: form.need("provider")?,
                email: form.maybe("email")?,
                subject: None,
                reason: reason()?,
            };
            let user = moving::to_provider(hub, &it, id, to).await?;
            c.done(format!("{} now signs in with {}.", user.name, user.provider_id))
        }
        _ => access::act(c).await,
    }
}
