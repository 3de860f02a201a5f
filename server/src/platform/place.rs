//! Where a role holds: at one plant, in one project, in one country, or wherever the app is.

use std::fmt;

use fieldpass_protocol::ids::{CountryId, PlantId, ProjectId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::db::{DbResult, FromRow, Row};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Place {
    pub plant: Option<PlantId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub country: Option<CountryId>,
}

impl FromRow for Place {
    fn from_row(row: &mut Row) -> DbResult<Self> {
        Ok(Self {
            plant: row.take("plant_id")?,
            project: row.take("project")?,
            country: row.take("country")?,
        })
    }
}

impl Place {
    pub fn at(plant: Option<PlantId>) -> Self {
        Self { plant, ..Self::default() }
    }

    /// How many of plant, project and country are set. A role may have one at most.
    pub fn limits(&self) -> usize {
        usize::from(self.plant.is_some())
            + usize::from(self.project.is_some())
            + usize::from(self.country.is_some())
    }

    /// Whether the two name different plants, projects or countries.
    pub fn differs_from(&self, other: &Self) -> bool {
        fn differ<T: PartialEq>(own: &Option<T>, other: &Option<T>) -> bool {
            own.is_some() && other.is_some() && own != other
        }
        differ(&self.plant, &other.plant)
            || differ(&self.project, &other.project)
            || differ(&self.country, &other.country)
    }

    /// Whether a role that holds here counts for something that happens `there`.
    pub fn covers(&self, there: &Self) -> bool {
        (self.plant.is_none() || self.plant == there.plant)
            && (self.project.is_none() || self.project == there.project)
            && (self.country.is_none() || self.country == there.country)
    }
}

/// The text that follows a role's name, such as ` at kl`.
impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.plant.iter().try_for_each(|plant| write!(f, " at {plant}"))?;
        self.project.iter().try_for_each(|project| write!(f, " in project {project}"))?;
        self.country.iter().try_for_each(|country| write!(f, " in {country}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An empty text leaves that part unset.
    fn place(plant: &str, project: &str) -> Place {
        let plant = (!plant.is_empty()).then(|| plant.parse().unwrap());
        let project = (!project.is_empty()).then(|| project.parse().unwrap());
        Place { plant, project, country: None }
    }

    #[test]
    fn a_role_covers_only_what_matches_each_of_its_limits() {
        let cases = [
            (place("", ""), place("north", "dam"), true),
            (place("north", ""), place("north", "dam"), true),
            (place("north", ""), place("south", ""), false),
            (place("north", ""), place("", ""), false),
            (place("", "dam"), place("north", ""), false),
        ];
        for (role, there, covers) in cases {
            assert_eq!(role.covers(&there), covers, "{role:?} and {there:?}");
        }
    }
}
