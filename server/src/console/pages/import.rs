//! An import: choose a file, see what it would do, then do it.

use super::Shown;
use crate::access::authority::It;
use crate::console::{Console, show};
use crate::import::{self, Report, Run, Summary};
use crate::tables::{FILE_BYTES, Fault, Options};
use crate::web::html::render;
use crate::web::problem::Problem;
use askama::Template;
use fieldpass_protocol::encoding::{base64url, from_base64url};

/// How many rows, errors and warnings the preview lists.
const LISTED: usize = 200;

#[derive(Template)]
#[template(path = "console/import.html")]
struct View {
    c: Console,
    preview: Option<Preview>,
}

/// It carries the file, so that what is imported is what was shown, on any node.
struct Preview {
    name: String,
    file: String,
    report: Report,
}

impl View {
    fn shows_options(&self) -> bool {
        let has_errors = self.preview.as_ref().is_some_and(|preview| !preview.report.errors.is_empty());
        has_errors || ["date_order", "encoding", "sheet"].iter().any(|option| self.c.form.is_on(option))
    }
}

impl Preview {
    fn effects(&self) -> String {
        let Summary { people_added, grants_added, ends_changed, unchanged } = self.report.summary;
        let effects = [
            (people_added, "person", "to add"),
            (grants_added, "role", "to give"),
            (ends_changed, "end date", "to change"),
            (unchanged, "row", "with nothing to do"),
        ];
        let effects = effects
            .into_iter()
            .filter(|effect| effect.0 > 0)
            .map(|(count, noun, what)| format!("{} {what}", show::counted(count, noun)));
        effects.collect::<Vec<_>>().join(", ")
    }

    /// Each list that is not empty, with its tone and heading.
    fn faults(&self) -> impl Iterator<Item = (&[Fault], &'static str, &'static str)> {
        let Report { errors, warnings, .. } = &self.report;
        let lists = [
            (errors.as_slice(), "bad", "Nothing can be imported until these are fixed"),
            (warnings.as_slice(), "warn", "Check these first"),
        ];
        lists.into_iter().filter(|list| !list.0.is_empty())
    }
}

pub async fn show(c: Console) -> Shown {
    c.to::<It>()?;
    Ok(render(&View { c, preview: None }))
}

pub async fn act(c: Console) -> Shown {
    let (it, form) = (c.to::<It>()?, &c.form);
    let (name, file) = match form.is_on("file") {
        true => (form.text("file"), Some(form.file.clone())),
        false => (
            form.text("shown_name"),
            from_base64url(form.text("shown_file")).filter(|file| (1..=FILE_BYTES).contains(&file.len())),
        ),
    };
    let file = file.ok_or_else(|| Problem::invalid("Choose a file."))?;
    let options = Options {
        encoding: form.maybe("encoding")?,
        date_order: form.maybe("date_order")?,
        sheet: form.maybe("sheet")?,
    };
    let run = if c.action() == "apply" { Run::Apply } else { Run::Preview };
    let (name, encoded) = (name.to_owned(), base64url(&file));
    let report = import::import(&c.hub, &it, file, options, run).await?;
    if report.applied {
        let (people, roles) = (
            show::counted(report.summary.people_added, "person"),
            show::counted(report.summary.grants_added, "role"),
        );
        return c.go("/console/people", format!("The file is imported: {people} and {roles} added."), None);
    }
    Ok(render(&View { c, preview: Some(Preview { name, file: encoded, report }) }))
}
