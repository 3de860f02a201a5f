//! The OpenAPI document.

use std::collections::BTreeMap;

use fieldpass_protocol::problem::{MEDIA_TYPE, ProblemBody};
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::describe::OperationDocs;
use super::{Api, BASE, Operation};
use crate::fronts::hub::Hub;

impl Api {
    pub fn document(&self, hub: &Hub) -> Value {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        // A type's schema for input can differ from its schema for output. So input schemas are inlined, and
        // only output schemas get shared names.
        let mut inputs = settings
            .clone()
            .with(|settings| settings.inline_subschemas = true)
            .for_deserialize()
            .into_generator();
        let mut outputs = settings.for_serialize().into_generator();
        let problem = json!({
            "description": "Refused. Branch on `code`, and show `detail`.",
            "content": { MEDIA_TYPE: { "schema": outputs.subschema_for::<ProblemBody>() } },
        });
        let mut paths = BTreeMap::<String, Map<String, Value>>::new();
        for Operation { method, path, summary, describe } in &self.operations {
            let mut docs = OperationDocs {
                path,
                inputs: &mut inputs,
                outputs: &mut outputs,
                operation: Map::new(),
                parameters: Vec::new(),
                responses: Map::from_iter([("default".into(), problem.clone())]),
            };
            describe(&mut docs);
            let method = method.as_str().to_ascii_lowercase();
            let words = path.split(['/', '-', '.', '{', '}']).filter(|word| !word.is_empty());
            let tag = path
                .strip_prefix("/admin/")
                .map_or("for apps", |rest| rest.split('/').next().unwrap_or(rest));
            docs.operation.extend([
                ("operationId".into(), words.fold(method.clone(), |id, word| format!("{id}_{word}")).into()),
                ("summary".into(), (*summary).into()),
                ("tags".into(), json!([tag])),
                ("parameters".into(), docs.parameters.into()),
                ("responses".into(), docs.responses.into()),
            ]);
            paths.entry(format!("{BASE}{path}")).or_default().insert(method, docs.operation.into());
        }
        let bearer =
            |description: &str| json!({ "type": "http", "scheme": "bearer", "description": description });
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Fieldpass",
                "version": env!("CARGO_PKG_VERSION"),
                "description": "The routes for admins and for apps. OpenID discovery describes sign-in.",
            },
            "servers": [{ "url": hub.issuer }],
            "paths": paths,
            "components": {
                "schemas": outputs.take_definitions(true),
                "securitySchemes": {
                    "console": bearer("An access token for the console app, as `fieldpass admin-token` prints."),
                    "service": bearer("An app's service token."),
                    "api_token": bearer("An API token for the console app, with the ability that the operation names."),
        "person": bearer("A person's access token for an app."),
                },
            },
        })
    }
}
