//! The idle time, the review period, separation rules and attributes.

use askama::Template;

use super::Shown;
use super::access::{self, Offer};
use crate::access::holders;
use crate::base::text::Name;
use crate::directory::governance::{self, Conflict, Duty, Governance, Separation};
use crate::fronts::console::context::Console;
use crate::fronts::console::form::value;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::fronts::web::problem::Outcome;
use crate::platform::authority::{Auditor, It};

#[derive(Template)]
#[template(path = "console/governance.html")]
struct View {
    c: Console,
    rules: Governance,
    conflicts: Vec<Conflict>,
    offers: Vec<Offer>,
}

impl View {
    fn days(&self, field: &str, saved: &Option<u32>) -> String {
        if self.c.action() == "times" {
            self.c.form.text(field).into()
        } else {
            saved.map(|days| days.to_string()).unwrap_or_default()
        }
    }
}

pub async fn show(c: Console) -> Shown {
    let (conn, reader) = (&mut c.hub.db.read(), c.to::<Auditor>()?);
    let offers = access::offers(&holders::reach(conn, &reader).await?, |_| true);
    Ok(render(&View {
        rules: governance::of(conn, reader.org).await?,
        conflicts: governance::conflicts(conn, &reader).await?,
        offers,
        c,
    }))
}

pub async fn act(c: Console) -> Shown {
    let (hub, it, form) = (&c.hub, c.to::<It>()?, &c.form);
    let duty = |field| -> Outcome<Duty> {
        let mut words = form.text(field).split(' ');
        Ok(Duty {
            app: value(field, words.next().unwrap_or_default())?,
            role: value(field, words.next().unwrap_or_default())?,
        })
    };
    match c.action() {
        "times" => {
            let days = (form.number("idle_days")?, form.number("review_days")?);
            governance::change(hub, &it, |rules| (rules.idle_days, rules.review_days) = days).await?
        }
        "separate" => {
            let rule = Separation {
                name: form.need("name")?,
                roles: [duty("one_role")?, duty("other_role")?].into(),
            };
            governance::change(hub, &it, |rules| {
                match rules.separations.iter_mut().find(|known| known.name == rule.name) {
                    Some(known) => known.roles.extend(rule.roles),
                    None => rules.separations.push(rule),
                }
            })
            .await?
        }
        "drop-rule" => {
            let name: Name = form.need("rule")?;
            governance::change(hub, &it, |rules| rules.separations.retain(|rule| rule.name != name)).await?
        }
        "attribute" => {
            let declared = (form.need("attribute")?, form.need("type")?);
            governance::change(hub, &it, |rules| rules.attributes.extend([declared])).await?
        }
        "drop-attribute" => {
            governance::change(hub, &it, |rules| {
                rules.attributes.retain(|name, _| name != form.text("attribute"))
            })
            .await?
        }
        _ => return Err(c.unknown_action()),
    };
    c.done("The rules are saved.")
}
