//! Legal terms and their versions.

use askama::Template;

use super::Shown;
use crate::access::terms::{self, Document, Listed, NewTerms, TermsKind, Version};
use crate::fronts::console::context::Console;
use crate::fronts::console::show;
use crate::fronts::web::extract::Path;
use crate::fronts::web::html::render;
use crate::fronts::web::markdown;

#[derive(Template)]
#[template(path = "console/terms.html")]
struct List {
    c: Console,
    all: Vec<Listed>,
}

impl List {
    fn standing(&self, terms: &Listed) -> (&'static str, &'static str) {
        let is_in_effect = |terms: &Listed| terms.effective_at <= self.c.admin.now;
        match self
            .all
            .iter()
            .any(|later| later.kind == terms.kind && later.version > terms.version && is_in_effect(later))
        {
            true => ("Replaced", ""),
            false if is_in_effect(terms) => ("In effect", "good"),
            false => ("Coming", "calm"),
        }
    }
}

pub async fn list(c: Console) -> Shown {
    let mut all = terms::list(&mut c.hub.db.read(), &c.to()?).await?;
    all.sort_by_key(|terms| (terms.kind, std::cmp::Reverse(terms.version)));
    Ok(render(&List { c, all }))
}

#[derive(Template)]
#[template(path = "console/terms_version.html")]
struct One {
    c: Console,
    document: Document,
}

pub async fn show(c: Console, Path((kind, version)): Path<(TermsKind, u32)>) -> Shown {
    let document = terms::require(&mut c.hub.db.read(), &c.to()?, Version { kind, version }).await?;
    Ok(render(&One { c, document }))
}

pub async fn publish(c: Console) -> Shown {
    let (it, form) = (c.to()?, &c.form);
    let new = NewTerms {
        kind: form.need("type")?,
        title: form.need("title")?,
        markdown: form.need("text")?,
        effective_at: form.date("in_effect_from")?,
    };
    let Version { kind, version } = terms::add(&c.hub, &it, new).await?;
    c.go(&format!("/console/terms/{kind}/{version}"), format!("Version {version} is published."), None)
}
