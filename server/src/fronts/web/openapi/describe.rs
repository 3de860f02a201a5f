//! Describes an operation for OpenAPI, from the types of its handler's arguments and result.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use crate::fronts::hub::Hub;
use crate::fronts::web::extract::{JsonBody, Path, Query};
use crate::fronts::web::replies::{Created, Download};
use crate::platform::origin::Origin;
use crate::platform::paging::{Page, Paging};
use crate::workflows::approvals::{ApprovalRequest, OrPending};
use crate::workflows::apps::Put;

/// One operation's description, as it is gathered.
pub struct OperationDocs<'a> {
    pub(super) path: &'static str,
    pub(super) inputs: &'a mut SchemaGenerator,
    pub(super) outputs: &'a mut SchemaGenerator,
    pub(super) operation: Map<String, Value>,
    pub(super) parameters: Vec<Value>,
    pub(super) responses: Map<String, Value>,
}

impl OperationDocs<'_> {
    pub fn needs(&mut self, schemes: &[&str], who: &str) {
        self.operation
            .insert("security".into(), schemes.iter().map(|scheme| json!({ *scheme: [] })).collect());
        self.operation.insert("description".into(), format!("Needs {who}.").into());
    }

    pub fn body(&mut self, media_type: &str, schema: Value) {
        self.operation.insert(
            "requestBody".into(),
            json!({ "required": true, "content": { media_type: { "schema": schema } } }),
        );
    }

    pub fn answers<T: JsonSchema>(&mut self, status: &str, description: &str) {
        let content = json!({ "application/json": { "schema": self.outputs.subschema_for::<T>() } });
        self.responses.insert(status.into(), json!({ "description": description, "content": content }));
    }
}

pub trait Input {
    fn describe(_: &mut OperationDocs<'_>) {}
}

impl Input for State<Arc<Hub>> {}

impl Input for Origin {}

impl<T: JsonSchema> Input for Path<T> {
    fn describe(docs: &mut OperationDocs<'_>) {
        let schema = docs.inputs.subschema_for::<T>().to_value();
        let schemas =
            schema.get("prefixItems").and_then(Value::as_array).cloned().unwrap_or_else(|| vec![schema]);
        let names = docs.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters = names
            .zip(schemas)
            .map(|(name, schema)| json!({ "name": name, "in": "path", "required": true, "schema": schema }));
        docs.parameters.extend(parameters);
    }
}

impl<T: JsonSchema> Input for Query<T> {
    fn describe(docs: &mut OperationDocs<'_>) {
        let schema = docs.inputs.subschema_for::<T>().to_value();
        let required = schema.get("required").and_then(Value::as_array);
        for (name, schema) in schema.get("properties").and_then(Value::as_object).into_iter().flatten() {
            let is_required = required.is_some_and(|names| names.iter().any(|required| required == name));
            docs.parameters.push(json!({ "name": name, "in": "query", "required": is_required, "schema": never_null(schema.clone()) }));
        }
    }
}

/// A query has no null: a parameter is there or it is not.
fn never_null(mut schema: Value) -> Value {
    for keyword in ["type", "enum", "anyOf"] {
        if let Some(choices) = schema.get_mut(keyword).and_then(Value::as_array_mut) {
            choices.retain(|choice| {
                !choice.is_null() && choice != "null" && choice.get("type").is_none_or(|kind| kind != "null")
            });
        }
    }
    schema
}

impl Input for Paging {
    fn describe(docs: &mut OperationDocs<'_>) {
        Query::<Self>::describe(docs);
    }
}

impl<T: JsonSchema, const LIMIT: usize> Input for JsonBody<T, LIMIT> {
    fn describe(docs: &mut OperationDocs<'_>) {
        let schema = docs.inputs.subschema_for::<T>().to_value();
        docs.body("application/json", schema);
    }
}

pub trait Output {
    fn describe(docs: &mut OperationDocs<'_>);
}

impl<T: Output, E> Output for Result<T, E> {
    fn describe(docs: &mut OperationDocs<'_>) {
        T::describe(docs);
    }
}

impl<T: JsonSchema> Output for Json<T> {
    fn describe(docs: &mut OperationDocs<'_>) {
        docs.answers::<T>("200", "Done.");
    }
}

impl<T: JsonSchema> Output for Page<T> {
    fn describe(docs: &mut OperationDocs<'_>) {
        docs.answers::<Self>("200", "One page.");
    }
}

impl<T: JsonSchema> Output for Created<T> {
    fn describe(docs: &mut OperationDocs<'_>) {
        docs.answers::<T>("201", "Made.");
    }
}

impl<T: JsonSchema> Output for Put<T> {
    fn describe(docs: &mut OperationDocs<'_>) {
        Json::<T>::describe(docs);
        Created::<T>::describe(docs);
    }
}

impl Output for Download {
    fn describe(docs: &mut OperationDocs<'_>) {
        docs.responses.insert("200".into(), json!({ "description": "A file.", "content": { "*/*": {} } }));
    }
}

pub trait Described<Arguments> {
    fn describe(docs: &mut OperationDocs<'_>);
}

macro_rules! described {
    ($($argument:ident)+) => {
        impl<H: FnOnce($($argument),+) -> R, R: Future<Output: Output>, $($argument: Input),+> Described<($($argument,)+)> for H {
            fn describe(docs: &mut OperationDocs<'_>) {
                $($argument::describe(docs);)+
                R::Output::describe(docs);
            }
        }
    };
}

described!(A);

described!(A B);

described!(A B C);

described!(A B C D);

described!(A B C D E);

impl<T: Output> Output for OrPending<T> {
    fn describe(docs: &mut OperationDocs<'_>) {
        T::describe(docs);
        docs.answers::<ApprovalRequest>("202", "Nothing has changed yet: it waits for approval.");
    }
}
