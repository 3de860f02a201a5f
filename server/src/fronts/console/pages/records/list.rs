//! The list of records, with a column for each answer.

use std::collections::{BTreeMap, HashMap};

use askama::Template;

use super::{Frame, frame};
use crate::field::records::RecordRow;
use crate::field::records::answers::{Answers, Value};
use crate::field::records::columns::FormColumns;
use crate::field::records::list::{self, Order};
use crate::field::records::names::RecordNames;
use crate::field::records::selection::RecordFilter;
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PageQuery};
use crate::fronts::console::{answers, show};
use crate::fronts::web::html::render;
use crate::platform::paging::Page;

/// Further answers are on each record's page, and in exports.
const MOST_COLUMNS: usize = 40;

struct Heading {
    path: String,
    label: String,
    is_numeric: bool,
}

struct Listed {
    row: RecordRow,
    /// One for each heading.
    cells: Vec<String>,
}

#[derive(Template)]
#[template(path = "console/records/list.html")]
struct RecordsPage {
    c: Console,
    f: Frame,
    headings: Vec<Heading>,
    more_columns: usize,
    page: Page<Listed>,
    names: RecordNames,
}

pub async fn show(c: Console, PageQuery(filter): PageQuery<RecordFilter>) -> ConsoleResult {
    let f = frame!(&c, filter);
    let conn = &mut c.hub.db.read();
    let paging = c.paging();
    let selections = std::slice::from_ref(&f.selection);
    let found =
        list::read_page(conn, selections, paging.after()?, Order::NewestFirst, paging.limit()).await?;
    let mut names = RecordNames::default();
    found.add_names(conn, &mut names).await?;
    let all_answers: Vec<Answers<'_>> =
        found.versions.iter().map(|version| Answers::of(version.capture.payload())).collect();
    let by_path: Vec<HashMap<&str, &Value<'_>>> = all_answers
        .iter()
        .map(|answers| answers.own().iter().map(|answer| (answer.path.as_str(), &answer.value)).collect())
        .collect();

    // The form with the most records on the page has its columns first.
    let mut counts = BTreeMap::<&str, usize>::new();
    found.versions.iter().for_each(|version| *counts.entry(&version.row.form).or_default() += 1);
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let mut forms = Vec::new();
    for (key, _) in counts {
        forms.push(FormColumns::of(conn, &f.selection, key).await?);
    }
    let mut headings = Vec::<Heading>::new();
    let mut more_columns = 0;
    for form in &forms {
        for column in form
            .columns
            .iter()
            .filter(|column| by_path.iter().any(|own| own.contains_key(column.path.as_str())))
        {
            if headings.iter().any(|heading| heading.path == column.path) {
                continue;
            } else if headings.len() == MOST_COLUMNS {
                more_columns += 1;
                continue;
            }
            let label = show::shortened(&answers::label(&form.versions, &column.path));
            headings.push(Heading { path: column.path.clone(), label, is_numeric: column.is_numeric() });
        }
    }

    let mut items = Vec::new();
    for ((version, answers), own) in found.versions.iter().zip(&all_answers).zip(&by_path) {
        let form = forms.iter().find(|form| form.key == version.row.form).map(|form| form.versions.clone());
        let form = form.unwrap_or_default().preferring(answers.version_number());
        let cell = |heading: &Heading| {
            own.get(heading.path.as_str())
                .map(|value| show::shortened(&answers::in_words(&form, &heading.path, value)))
        };
        items.push(Listed {
            row: version.row.clone(),
            cells: headings.iter().map(|heading| cell(heading).unwrap_or_default()).collect(),
        });
    }
    let page = Page { items, next_cursor: found.next.map(|key| key.to_string()) };
    Ok(render(&RecordsPage { c, f, headings, more_columns, page, names }))
}
