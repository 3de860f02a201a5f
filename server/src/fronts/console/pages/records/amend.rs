//! The form on which a reviewer corrects a record.

use askama::Template;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::json;

use crate::field::forms::{Field, FieldType};
use crate::field::records::answers::{Answers, Value};
use crate::field::records::detail::{self, OpenRecord};
use crate::field::records::{editing, reviewing};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::{ConsoleResult, PagePath};
use crate::fronts::console::{answers, show};
use crate::fronts::web::html::render;
use crate::platform::error::{OpError, OpResult};

/// Further answers can be changed in the JSON.
const MOST_INPUTS: usize = 700;

#[derive(Clone, Copy, PartialEq)]
enum Control {
    Number,
    Text,
    Choice,
    YesOrNo,
}

/// An answer that is one number, text or choice.
struct Input {
    answer: String,
    /// An answer's own name may be anything, and a field's may not.
    field_name: String,
    label: String,
    control: Control,
    /// Each value and label.
    options: Vec<(String, String)>,
    saved: String,
    field: Option<Field>,
}

impl Input {
    fn new(answer: &str, field: Option<&Field>, saved: Option<&str>) -> Option<Self> {
        let saved = saved.map(Answers::of);
        let value = saved.as_ref().and_then(|saved| saved.get("value"));
        let control = match (field.map(|field| field.field_type), value) {
            (Some(FieldType::Photo | FieldType::Location), _) => return None,
            (Some(FieldType::Choice), None | Some(Value::Text(_))) => Control::Choice,
            (Some(FieldType::Number), None) | (_, Some(Value::Number(_))) => Control::Number,
            (Some(FieldType::Note), None) | (_, Some(Value::Text(_))) => Control::Text,
            (_, Some(Value::Bool(_))) => Control::YesOrNo,
            _ => return None,
        };
        let saved = value.map_or("", Value::text).to_owned();
        let mut options: Vec<(String, String)> = match control {
            Control::YesOrNo => vec![("true".into(), "Yes".into()), ("false".into(), "No".into())],
            _ => field
                .iter()
                .flat_map(|field| &field.options)
                .map(|choice| (choice.value.clone(), choice.label.text().into()))
                .collect(),
        };
        if control == Control::Choice && !saved.is_empty() && options.iter().all(|(value, _)| *value != saved)
        {
            options.push((saved.clone(), saved.clone()));
        }
        let name = field.map_or(answer, |field| field.label.text());
        let unit =
            field.and_then(|field| field.unit.as_ref()).map(|unit| format!(" ({unit})")).unwrap_or_default();
        Some(Self {
            answer: answer.into(),
            field_name: format!("answer-{}", Digest::of(answer.as_bytes())),
            label: format!("{}{unit}", show::shortened(name)),
            field: field.cloned(),
            control,
            options,
            saved,
        })
    }

    /// A browser changes the line breaks in a field, and cannot show a NUL.
    fn is_changed_to(&self, typed: &str) -> bool {
        let plain =
            |text: &str| text.trim().replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{FFFD}");
        plain(typed) != plain(&self.saved)
    }

    /// `None` removes the answer.
    fn to_json(&self, typed: &str) -> OpResult<Option<String>> {
        let fault = |cause: &str| OpError::invalid(format!("{}: {cause}.", self.label));
        let field = self.field.as_ref();
        if typed.is_empty() {
            return if field.is_some_and(|field| field.required) {
                Err(fault("the form needs an answer"))
            } else {
                Ok(None)
            };
        }
        Ok(Some(match self.control {
            Control::Number => {
                let number = typed.parse().ok().filter(|number: &f64| number.is_finite());
                let number = number.ok_or_else(|| fault("it must be a number, such as 12.5"))?;
                if let Some(field) = field.filter(|field| !field.allows(number)) {
                    let limit = match field.min.filter(|min| number < *min) {
                        Some(min) => format!("at least {min}"),
                        None => format!("at most {}", field.max.unwrap_or_default()),
                    };
                    return Err(fault(&format!("that is outside the form's limits. It must be {limit}")));
                }
                number.to_string()
            }
            Control::Choice | Control::YesOrNo if self.options.iter().all(|(value, _)| value != typed) => {
                return Err(fault("there is no such choice"));
            }
            Control::YesOrNo => typed.into(),
            Control::Choice | Control::Text => json::to_string(&typed.replace("\r\n", "\n")),
        }))
    }
}

#[derive(Template)]
#[template(path = "console/records/amend.html")]
struct AmendPage {
    c: Console,
    record: OpenRecord,
    title: String,
    inputs: Vec<Input>,
}

impl AmendPage {
    async fn of(c: Console, id: CaptureId) -> OpResult<Self> {
        let record = detail::open(&c.hub.field, &c.admin, id).await?;
        record.reader.must_review(&record.version.row.plant_id)?;
        let capture = &record.version.capture;
        let (key, form) =
            answers::form_of(&mut c.hub.db.read(), capture, &Answers::of(capture.payload())).await?;
        let saved = editing::answers_in(capture.payload());
        let json_of = |name: &str| saved.iter().find(|(own, _)| own == name).map(|(_, json)| *json);
        let fields = if capture.payload().starts_with('{') { form.current_fields() } else { &[] };
        let unasked = saved
            .iter()
            .map(|(name, _)| &**name)
            .filter(|name| fields.iter().all(|field| field.name != *name));
        let names = fields.iter().map(|field| field.name.as_str()).chain(unasked).take(MOST_INPUTS);
        let is_scalar = |name: &&str| json_of(name).is_none_or(|json| !json.starts_with(['{', '[']));
        let inputs = names
            .filter(is_scalar)
            .filter_map(|name| Input::new(name, form.field(name), json_of(name)))
            .collect();
        Ok(Self { title: answers::title(&form, &key), c, inputs, record })
    }

    fn changed_payload(&self) -> OpResult<String> {
        let mut changes = Vec::new();
        for (name, typed) in self.c.form.pairs() {
            if let Some(input) =
                self.inputs.iter().find(|input| input.field_name == name && input.is_changed_to(typed))
            {
                changes.push((input.answer.clone(), input.to_json(typed)?));
            }
        }
        Ok(editing::with_answers(self.record.version.capture.payload(), &changes))
    }
}

pub async fn show(c: Console, PagePath(id): PagePath<CaptureId>) -> ConsoleResult {
    Ok(render(&AmendPage::of(c, id).await?))
}

pub async fn save(c: Console, PagePath(id): PagePath<CaptureId>) -> ConsoleResult {
    let page = AmendPage::of(c, id).await?;
    let c = &page.c;
    let payload = if c.action() == "json" {
        c.form.text("text").replace("\r\n", "\n")
    } else {
        page.changed_payload()?
    };
    let new = reviewing::amend(&c.hub, &page.record, &payload, &c.form.required("reason")?).await?;
    c.redirect(
        &format!("{}/{new}", super::HOME),
        "The correction is saved, under your name. The earlier version is kept.",
        None,
    )
}
