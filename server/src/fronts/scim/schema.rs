//! The attributes that the hub keeps: how it publishes them, finds them by name, and cleans their values.

use serde_json::{Value, json};

use super::error::{ScimError, ScimResult};
use super::query::{MAX_RESULTS, list_response};
use super::{BASE, ScimDocument};
use crate::base::json_values;
use crate::fronts::hub::Hub;

const USER: &str = "urn:ietf:params:scim:schemas:core:2.0:User";
const GROUP: &str = "urn:ietf:params:scim:schemas:core:2.0:Group";
pub const ENTERPRISE: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
const TEXT_CHARACTERS: usize = 1000;

#[derive(Clone, Copy)]
pub enum Shape {
    Text,
    Flag,
    /// To a user.
    Reference,
    One(&'static [Attribute]),
    Many(&'static [Attribute]),
}

#[derive(Clone, Copy)]
pub struct Attribute {
    pub name: &'static str,
    pub shape: Shape,
}

const fn text(name: &'static str) -> Attribute {
    Attribute { name, shape: Shape::Text }
}

const fn with(name: &'static str, shape: Shape) -> Attribute {
    Attribute { name, shape }
}

const CONTACT: &[Attribute] = &[text("value"), text("display"), text("type"), with("primary", Shape::Flag)];
const PERSON: &[Attribute] = &[text("value"), with("$ref", Shape::Reference)];

const OF_ENTERPRISE: &[Attribute] = &[
    text("employeeNumber"),
    text("costCenter"),
    text("organization"),
    text("division"),
    text("department"),
    with("manager", Shape::One(PERSON)),
];

/// `id` and `externalId` come first, and are in no schema.
const OF_USER: &[Attribute] = &[
    text("id"),
    text("externalId"),
    text("userName"),
    with(
        "name",
        Shape::One(&[
            text("formatted"),
            text("familyName"),
            text("givenName"),
            text("middleName"),
            text("honorificPrefix"),
            text("honorificSuffix"),
        ]),
    ),
    text("displayName"),
    text("nickName"),
    text("title"),
    text("userType"),
    text("preferredLanguage"),
    text("locale"),
    text("timezone"),
    with("active", Shape::Flag),
    with("emails", Shape::Many(CONTACT)),
    with("phoneNumbers", Shape::Many(CONTACT)),
    with(
        "addresses",
        Shape::Many(&[
            text("formatted"),
            text("streetAddress"),
            text("locality"),
            text("region"),
            text("postalCode"),
            text("country"),
            text("type"),
            with("primary", Shape::Flag),
        ]),
    ),
    with(ENTERPRISE, Shape::One(OF_ENTERPRISE)),
];

const OF_GROUP: &[Attribute] =
    &[text("id"), text("externalId"), text("displayName"), with("members", Shape::Many(PERSON))];

#[derive(Clone, Copy, PartialEq)]
pub enum ResourceType {
    User,
    Group,
}

impl ResourceType {
    pub const ALL: [Self; 2] = [Self::User, Self::Group];

    fn name(self) -> &'static str {
        self.endpoint().trim_end_matches('s')
    }

    pub fn endpoint(self) -> &'static str {
        if self == Self::User { "Users" } else { "Groups" }
    }

    fn urn(self) -> &'static str {
        if self == Self::User { USER } else { GROUP }
    }

    pub fn required(self) -> &'static str {
        if self == Self::User { "userName" } else { "displayName" }
    }

    pub fn root(self) -> Attribute {
        with("", Shape::One(if self == Self::User { OF_USER } else { OF_GROUP }))
    }

    pub fn location(self, hub: &Hub, id: impl std::fmt::Display) -> String {
        format!("{}{BASE}/{}/{id}", hub.issuer, self.endpoint())
    }

    /// The attributes along a dotted path, which may start with a schema's URN, in any letter case.
    pub fn path(self, written: &str) -> Option<Vec<Attribute>> {
        let written = written.to_ascii_lowercase();
        let under = |urn: &str| {
            written.strip_prefix(&urn.to_ascii_lowercase()).map(|rest| rest.trim_start_matches([':', '.']))
        };
        let (mut path, rest) = match under(ENTERPRISE) {
            Some(rest) => (vec![self.root().part(ENTERPRISE)?], rest),
            None => (Vec::new(), under(self.urn()).unwrap_or(&written)),
        };
        for name in rest.split_terminator('.') {
            // Entra writes `manager` with no URN.
            if path.is_empty() && self.root().part(name).is_none() {
                path.push(self.root().part(ENTERPRISE)?);
            }
            path.push(path.last().unwrap_or(&self.root()).part(name)?);
        }
        Some(path)
    }

    /// A resource as it is sent, from its attributes.
    pub fn resource(
        self,
        hub: &Hub,
        id: &str,
        mut document: ScimDocument,
        created: impl ToString,
        modified: impl ToString,
    ) -> ScimDocument {
        let schemas: Vec<&str> =
            [self.urn()].into_iter().chain(document.contains_key(ENTERPRISE).then_some(ENTERPRISE)).collect();
        let meta = json!({ "resourceType": self.name(), "created": created.to_string(), "lastModified": modified.to_string(), "location": self.location(hub, id) });
        document.extend([
            ("schemas".into(), json!(schemas)),
            ("id".into(), id.into()),
            ("meta".into(), meta),
        ]);
        document
    }

    /// A whole resource's known attributes. Others are skipped, as RFC 7644 section 3.3 allows.
    pub fn clean(self, document: ScimDocument) -> ScimResult<ScimDocument> {
        let mut cleaned = match self.root().clean(Value::Object(document))? {
            Some(Value::Object(cleaned)) => cleaned,
            _ => ScimDocument::new(),
        };
        cleaned.remove("id");
        match cleaned.get(self.required()).and_then(Value::as_str).is_some_and(|name| !name.trim().is_empty())
        {
            true => Ok(cleaned),
            false => Err(ScimError::bad("invalidValue", format!("{} is required.", self.required()))),
        }
    }
}

impl Attribute {
    pub fn part(&self, name: &str) -> Option<Self> {
        let (Shape::One(parts) | Shape::Many(parts)) = self.shape else { return None };
        parts.iter().find(|part| part.name.eq_ignore_ascii_case(name)).copied()
    }

    /// Checks a value and puts it in standard form. Returns `None` for a null or empty one.
    pub fn clean(&self, value: Value) -> ScimResult<Option<Value>> {
        let wrong =
            |what: &str| Err(ScimError::bad("invalidValue", format!("{} must be {what}.", self.name)));
        Ok(match (self.shape, value) {
            (_, Value::Null) => None,
            (Shape::Text | Shape::Reference, Value::String(text))
                if text.contains('\0') || text.chars().nth(TEXT_CHARACTERS).is_some() =>
            {
                return wrong(&format!("text of at most {TEXT_CHARACTERS} characters"));
            }
            (Shape::Text | Shape::Reference, text @ Value::String(_))
            | (Shape::Flag, text @ Value::Bool(_)) => Some(text),
            // Entra's older dialect sends "False".
            (Shape::Flag, Value::String(word)) => match word.to_ascii_lowercase().parse::<bool>() {
                Ok(flag) => Some(flag.into()),
                Err(_) => return wrong("true or false"),
            },
            // It also sends a manager as a bare id, or as a list of one.
            (Shape::One(_), Value::String(id)) if self.part("value").is_some() => (!id.is_empty())
                .then(|| json!({ "value": id }))
                .map(|one| self.clean(one))
                .transpose()?
                .flatten(),
            (Shape::One(_), Value::Array(list)) if list.len() <= 1 => {
                self.clean(list.into_iter().next().unwrap_or_default())?
            }
            (Shape::One(_), Value::Object(members)) => {
                let mut cleaned = ScimDocument::new();
                for (name, value) in members {
                    let Some(part) = self.part(&name) else { continue };
                    cleaned.extend(part.clean(value)?.map(|value| (part.name.into(), value)));
                }
                (!cleaned.is_empty()).then_some(cleaned.into())
            }
            (Shape::Many(parts), value) => {
                let list = if let Value::Array(list) = value { list } else { vec![value] };
                let items = list
                    .into_iter()
                    .filter_map(|item| with(self.name, Shape::One(parts)).clean(item).transpose());
                Some(items.collect::<ScimResult<Vec<_>>>()?)
                    .filter(|items| !items.is_empty())
                    .map(Value::Array)
            }
            (Shape::Text | Shape::Reference, _) => return wrong("text"),
            (Shape::Flag, _) => return wrong("true or false"),
            (Shape::One(_), _) => return wrong("an object"),
        })
    }

    fn described(&self, required: &str) -> Value {
        let parts = |parts: &[Self]| parts.iter().map(|part| part.described("")).collect::<Vec<_>>();
        let particulars = match self.shape {
            Shape::Text => json!({ "type": "string", "caseExact": false }),
            Shape::Flag => json!({ "type": "boolean" }),
            Shape::Reference => json!({ "type": "reference", "referenceTypes": ["User"], "caseExact": true }),
            Shape::One(inner) | Shape::Many(inner) => {
                json!({ "type": "complex", "subAttributes": parts(inner) })
            }
        };
        let common = json!({
            "name": self.name,
            "multiValued": matches!(self.shape, Shape::Many(_)),
            "required": self.name == required,
            "mutability": "readWrite",
            "returned": "default",
            "uniqueness": if self.name == required { "server" } else { "none" },
        });
        json_values::merged([common, particulars])
    }
}

/// RFC 7644 section 4.
pub fn discover(hub: &Hub, endpoint: &str, id: Option<&str>) -> Option<Value> {
    let resource = |kind: &str, tail: String, body: Value| {
        let meta =
            json!({ "resourceType": kind, "location": format!("{}{BASE}/{endpoint}{tail}", hub.issuer) });
        json_values::merged([
            json!({ "schemas": [format!("urn:ietf:params:scim:schemas:core:2.0:{kind}")] }),
            body,
            json!({ "meta": meta }),
        ])
    };
    let all: Vec<Value> = match endpoint {
        "ServiceProviderConfig" if id.is_none() => {
            let no = json!({ "supported": false });
            let config = json!({
                "patch": { "supported": true },
                "filter": { "supported": true, "maxResults": MAX_RESULTS },
                "bulk": { "supported": false, "maxOperations": 0, "maxPayloadSize": 0 },
                "changePassword": no, "sort": no, "etag": no,
                "authenticationSchemes": [{ "type": "oauthbearertoken", "name": "API token", "description": "An API token for the hub, with users:write." }],
            });
            return Some(resource(endpoint, String::new(), config));
        }
        "ResourceTypes" => Vec::from(ResourceType::ALL.map(|kind| {
            let extensions = (kind == ResourceType::User).then(|| json!([{ "schema": ENTERPRISE, "required": false }]));
            let body = json!({ "id": kind.name(), "name": kind.name(), "endpoint": format!("/{}", kind.endpoint()), "schema": kind.urn(), "schemaExtensions": extensions });
            resource("ResourceType", format!("/{}", kind.name()), body)
        })),
        "Schemas" => Vec::from([(USER, "User", OF_USER, "userName"), (GROUP, "Group", OF_GROUP, "displayName"), (ENTERPRISE, "EnterpriseUser", OF_ENTERPRISE, "")].map(|(urn, name, attributes, required)| {
            let own = attributes.iter().filter(|attribute| !["id", "externalId", ENTERPRISE].contains(&attribute.name));
            let attributes: Vec<Value> = own.map(|attribute| attribute.described(required)).collect();
            resource("Schema", format!("/{urn}"), json!({ "id": urn, "name": name, "attributes": attributes }))
        })),
        _ => return None,
    };
    match id {
        Some(id) => all.into_iter().find(|one| one.get("id").is_some_and(|own| own == id)),
        None => Some(list_response(all.len(), 1, all)),
    }
}
