//! The entity model: a set for each form, and one for each of its repeats.

use serde_json::{Value, json};

use crate::base::db::Conn;
use crate::field::records::columns::{self, FormColumns};
use crate::field::records::selection::Selection;
use crate::field::records::table::{self, DataType, Layout, Table, UniqueNames};
use crate::platform::error::{OpError, OpResult};

/// OData allows 128 characters, and a number may be added.
const NAME_CHARS: usize = 120;

pub struct EntitySet {
    pub name: String,
    pub form: String,
    pub table: Table,
}

pub struct Model(Vec<EntitySet>);

/// A name that OData allows. It needs no escaping in XML or JSON.
fn identifier(text: &str) -> String {
    let letters = text.replace("[]", "").replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let start = if letters.starts_with(|c: char| c.is_ascii_alphabetic()) { "" } else { "x" };
    format!("{start}{letters}").chars().take(NAME_CHARS).collect()
}

impl Model {
    pub async fn of(conn: &mut Conn, selection: &Selection) -> OpResult<Self> {
        let mut keys = columns::all_forms(conn, selection).await?;
        // A form whose key is a fit name keeps it, whatever other forms there are.
        keys.sort_by_cached_key(|key| (identifier(key) != *key, key.clone()));
        let mut names = UniqueNames::default();
        let named: Vec<(String, String)> =
            keys.into_iter().map(|key| (names.take(&identifier(&key)), key)).collect();
        let layout = Layout { name: identifier, has_tables_for_repeats: true };
        let mut sets = Vec::new();
        for (name, key) in named {
            let form = [FormColumns::of(conn, selection, &key).await?];
            sets.push(EntitySet {
                name: name.clone(),
                form: key.clone(),
                table: Table::new(&form, "", layout),
            });
            for repeat in form.iter().flat_map(table::repeats_of) {
                let name = names.take(&identifier(&format!("{name}_{repeat}")));
                sets.push(EntitySet { name, form: key.clone(), table: Table::new(&form, &repeat, layout) });
            }
        }
        Ok(Self(sets))
    }

    pub fn entity_set(&self, name: &str) -> OpResult<&EntitySet> {
        self.0.iter().find(|set| set.name == name).ok_or_else(|| OpError::not_found("entity set"))
    }

    pub fn service_document(&self, root: &str) -> Value {
        let sets = self.0.iter().map(|set| json!({ "name": set.name, "kind": "EntitySet", "url": set.name }));
        json!({ "@odata.context": format!("{root}/$metadata"), "value": Vec::from_iter(sets) })
    }

    /// The CSDL document.
    pub fn metadata(&self) -> String {
        let types: String = self.0.iter().map(entity_type).collect();
        let sets: String = self.0.iter().map(entity_set).collect();
        format!(
            r#"<?xml version="1.0" encoding="utf-8"?>
<edmx:Edmx xmlns:edmx="http://docs.oasis-open.org/odata/ns/edmx" Version="4.0">
<edmx:Reference Uri="https://oasis-tcs.github.io/odata-vocabularies/vocabularies/Org.OData.Capabilities.V1.xml">
<edmx:Include Namespace="Org.OData.Capabilities.V1"/>
</edmx:Reference>
<edmx:DataServices>
<Schema xmlns="http://docs.oasis-open.org/odata/ns/edm" Namespace="Fieldpass">
{types}</Schema>
<Schema xmlns="http://docs.oasis-open.org/odata/ns/edm" Namespace="FieldpassService">
<EntityContainer Name="Records">
{sets}</EntityContainer>
</Schema>
</edmx:DataServices>
</edmx:Edmx>
"#
        )
    }
}

fn entity_type(set: &EntitySet) -> String {
    let properties = set.table.columns.iter().map(|column| {
        let facets = match column.data_type {
            _ if column.name == "id" => r#"Type="Edm.String" Nullable="false""#,
            DataType::Text | DataType::LocalTime => r#"Type="Edm.String""#,
            DataType::Number => r#"Type="Edm.Double""#,
            DataType::Bool => r#"Type="Edm.Boolean""#,
            DataType::Time => r#"Type="Edm.DateTimeOffset" Precision="3""#,
        };
        format!("<Property Name=\"{}\" {facets}/>\n", column.name)
    });
    let properties: String = properties.collect();
    format!(
        "<EntityType Name=\"{}\">\n<Key><PropertyRef Name=\"id\"/></Key>\n{properties}</EntityType>\n",
        set.name
    )
}

/// It lists what cannot be filtered or sorted by, so that a client does that itself.
fn entity_set(set: &EntitySet) -> String {
    let restriction = |term: &str, property: &str, allowed: &[&str]| {
        let others = set.table.columns.iter().filter(|column| !allowed.contains(&column.name.as_str()));
        let paths: String =
            others.map(|column| format!("<PropertyPath>{}</PropertyPath>", column.name)).collect();
        format!(
            r#"<Annotation Term="Org.OData.Capabilities.V1.{term}"><Record><PropertyValue Property="{property}"><Collection>{paths}</Collection></PropertyValue></Record></Annotation>"#
        )
    };
    format!(
        "<EntitySet Name=\"{0}\" EntityType=\"Fieldpass.{0}\">\n{1}\n{2}\n</EntitySet>\n",
        set.name,
        restriction(
            "FilterRestrictions",
            "NonFilterableProperties",
            &["captured_at", "received_at", "delivered_at"]
        ),
        restriction("SortRestrictions", "NonSortableProperties", &["captured_at"]),
    )
}
