//! The thresholds that a plant has set on an app's answers.

use askama::Template;

use super::{Frame, frame};
use crate::base::text::Text;
use crate::field::forms::Choice;
use crate::field::records::columns::FormColumns;
use crate::field::records::selection::RecordFilter;
use crate::field::records::thresholds::{self, Comparison, NewThreshold, Threshold};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PageQuery};
use crate::fronts::console::{answers, form};
use crate::fronts::web::html::render;

/// A form with more choices than this offers its first.
const MOST_CHOICES: usize = 500;

#[derive(Template)]
#[template(path = "console/records/thresholds.html")]
struct ThresholdsPage {
    c: Console,
    f: Frame,
    thresholds: Vec<Threshold>,
    form_key: String,
    /// Each option's value and label.
    numbers: Vec<(String, String)>,
    choices: Vec<(String, String)>,
    /// Answers that no published form describes.
    texts: Vec<(String, String)>,
}

pub async fn show(c: Console, PageQuery(filter): PageQuery<RecordFilter>) -> ConsoleResult {
    let f = frame!(&c, filter);
    let conn = &mut c.hub.db.read();
    let thresholds = thresholds::list(conn, &f.selection.reader).await?;
    let form = FormColumns::of(conn, &f.selection, &f.form_key().unwrap_or_default()).await?;
    let (mut numbers, mut choices, mut texts) = (Vec::new(), Vec::new(), Vec::new());
    for column in &form.columns {
        let label = answers::label(&form.versions, &column.path);
        // A path has no control character, so a tab can end it.
        let option = |choice: &Choice| {
            (format!("{}\t{}", column.path, choice.value), format!("{label} {}", choice.label.text()))
        };
        match &column.field {
            _ if column.is_numeric() => {
                numbers.push((
                    column.path.clone(),
                    column.unit().map_or(label.clone(), |unit| format!("{label} ({unit})")),
                ));
            }
            Some(field) => choices.extend(field.options.iter().map(option)),
            None if column.is_choice() => texts.push((column.path.clone(), label)),
            None => {}
        }
    }
    choices.truncate(MOST_CHOICES);
    Ok(render(&ThresholdsPage { c, f, thresholds, form_key: form.key, numbers, choices, texts }))
}

pub async fn act(c: Console, PageQuery(filter): PageQuery<RecordFilter>) -> ConsoleResult {
    let f = frame!(&c, filter);
    let posted = &c.form;
    let (answer, comparison, value) = match c.action() {
        "delete" => {
            thresholds::delete(&c.hub.db, &f.selection.reader, posted.required("id")?).await?;
            return c.done("The threshold is removed.");
        }
        "number" => (posted.required("answer")?, posted.required("comparison")?, posted.required("limit")?),
        "text" => (posted.required("answer")?, Comparison::Is, posted.required("text_value")?),
        "choice" => {
            let (answer, value) = posted.text("choice").split_once('\t').unwrap_or_default();
            (answer.into(), Comparison::Is, form::value("choice", value)?)
        }
        _ => return Err(c.unknown_action().into()),
    };
    let key = posted.required::<Text<256>>("form")?.to_string();
    let only_for =
        posted.text("only_for").split_once('\t').map(|(answer, value)| (answer.into(), value.into()));
    let new =
        NewThreshold { plant: posted.required("plant")?, form: key, answer, comparison, value, only_for };
    let threshold = thresholds::add(&c.hub.db, &f.selection, new).await?;
    c.done(format!("{} will be told of this: {}.", c.names().plant(&threshold.plant_id), threshold.summary))
}
