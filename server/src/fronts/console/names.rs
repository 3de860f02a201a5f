//! The names of an organisation's plants and apps, which pages show in place of their ids.

use std::collections::HashMap;

use fieldpass_protocol::ids::{AppId, OrgId, PlantId};

use crate::access::apps;
use crate::access::grants::Grant;
use crate::access::templates::TemplateRole;
use crate::base::db::{Conn, DbResult};
use crate::base::text::Name;
use crate::base::time_zones::Zone;
use crate::directory::plants::{self, Plant};
use crate::platform::hub_roles;
use crate::platform::place::Place;

/// Where a plant or an app is not known, as when it has been deleted, its id stands in.
pub struct Names {
    plants: Vec<Plant>,
    apps: HashMap<String, Name>,
}

impl Names {
    pub async fn of(conn: &mut Conn, org: OrgId) -> DbResult<Self> {
        let plants = plants::of_org(conn, org).await?;
        let mut apps = apps::of_org(conn, org).await?;
        apps.push(apps::load(conn, &hub_roles::console_id()).await?);
        Ok(Self {
            plants,
            apps: apps.into_iter().map(|app| (app.id.to_string(), app.name.clone())).collect(),
        })
    }

    fn find_plant(&self, id: &str) -> Option<&Name> {
        self.plants.iter().find(|plant| plant.id.as_str() == id).map(|plant| &plant.name)
    }

    pub fn plant<'a>(&'a self, id: &'a PlantId) -> &'a str {
        self.find_plant(id.as_str()).map_or(id.as_str(), Name::as_str)
    }

    pub fn zone(&self, id: &PlantId) -> Zone {
        self.plants
            .iter()
            .find(|plant| plant.id == *id)
            .map(|plant| plant.time_zone.clone())
            .unwrap_or_default()
    }

    pub fn app<'a>(&'a self, id: &'a AppId) -> &'a str {
        self.apps.get(id.as_str()).map_or(id.as_str(), Name::as_str)
    }

    /// The name for a value in an audit entry, if its field holds a plant or an app.
    pub fn of_field(&self, field: &str, id: &str) -> Option<&Name> {
        match field {
            "plant" | "plant_id" => self.find_plant(id),
            "app" | "app_id" | "for_app" => self.apps.get(id),
            _ => None,
        }
    }

    /// The text that follows a role's name, such as ` at Kuala Lumpur`.
    pub fn place(&self, place: &Place) -> String {
        plants::place_in_words(&self.plants, place)
    }

    pub fn role(&self, grant: &Grant) -> String {
        let name = grant.hub_role().map_or_else(|| grant.role.to_string(), |role| role.title().into());
        let of = grant.for_app.as_ref().map(|app| format!(" of {}", self.app(app))).unwrap_or_default();
        format!("{name}{}{of}", self.place(&grant.place))
    }

    /// Puts names in place of the ids in [`Grant::in_words`], which is how a chart's preview lists a role.
    pub fn listed_role(&self, words: &str) -> String {
        let Some((held, app)) = words.rsplit_once(" in ") else { return words.into() };
        let app = self.apps.get(app).map_or(app, Name::as_str);
        match held.split_once(" at ") {
            Some((role, plant)) => {
                format!("{role} at {} in {app}", self.find_plant(plant).map_or(plant, Name::as_str))
            }
            None => format!("{held} in {app}"),
        }
    }

    pub fn template_role(&self, given: &TemplateRole) -> String {
        given.in_words(&self.plants)
    }
}
