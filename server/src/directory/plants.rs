//! Plants: the sites that devices belong to and that grants are limited to.

use fieldpass_protocol::ids::{OrgId, PlantId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::base::db::{Conn, Db, DbResult, ExclusiveTx, record, sql};
use crate::base::search;
use crate::base::text::Name;
use crate::base::time_zones::Zone;
use crate::platform::audit::Event;
use crate::platform::authority::{ItAuthority, PlantAuthority};
use crate::platform::error::{OpError, OpResult};
use crate::platform::paging::{Page, Paging};
use crate::platform::place::Place;
use crate::platform::version::Expected;

record! {
    #[derive(Clone, Serialize, Deserialize, JsonSchema)]
    #[serde(deny_unknown_fields)]
    pub struct Plant {
        pub id: PlantId,
        pub name: Name,
        /// It decides what the plant's days are. The default is UTC.
        #[serde(default)]
        pub time_zone: Zone,
    }
}

/// A file may name a plant by its id or its name, in any case and spacing. So none of those may read as another plant's.
async fn must_be_distinct(conn: &mut Conn, org: OrgId, id: &PlantId, new_words: &[&str]) -> OpResult<()> {
    let plain = |text: &str| search::key(text).replace(|c: char| c.is_whitespace() || "_-.".contains(c), "");
    for other in of_org(conn, org).await?.iter().filter(|other| other.id != *id) {
        let taken = [plain(other.id.as_str()), plain(other.name.as_str())];
        if let Some(word) = new_words.iter().find(|word| taken.contains(&plain(word))) {
            return Err(OpError::conflict(format!(
                "{word} could be taken for the plant {} ({}).",
                other.name, other.id
            )));
        }
    }
    Ok(())
}

pub async fn create(tx: &mut ExclusiveTx, it: &ItAuthority, plant: &Plant) -> OpResult<()> {
    must_be_distinct(tx, it.org, &plant.id, &[plant.id.as_str(), plant.name.as_str()]).await?;
    let insert = sql!(
        "INSERT INTO plants (org_id, id, name, time_zone) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
        it.org,
        plant.id,
        plant.name,
        plant.time_zone
    );
    if insert.run(tx).await? == 0 {
        return Err(OpError::conflict(format!("The plant {} already exists.", plant.id)));
    }
    Ok(it.did(Event::PlantCreated).details(json!({ "after": plant })).record(tx).await?)
}

/// For a plant named in a request's body.
pub async fn require(conn: &mut Conn, org: OrgId, id: &PlantId) -> OpResult<Plant> {
    let found = sql!("SELECT * FROM plants WHERE org_id = $1 AND id = $2", org, *id).optional(conn).await?;
    found.ok_or_else(|| OpError::invalid(format!("There is no plant {id}.")))
}

/// The text that follows a role's name, such as ` at Kuala Lumpur`. A plant that is not among `plants` goes by its id.
pub fn place_in_words(plants: &[Plant], place: &Place) -> String {
    let plant = plants.iter().find(|plant| place.plant.as_ref() == Some(&plant.id));
    match plant {
        Some(plant) => format!(" at {}{}", plant.name, Place { plant: None, ..place.clone() }),
        None => place.to_string(),
    }
}

/// In order of name.
pub async fn of_org(conn: &mut Conn, org: OrgId) -> DbResult<Vec<Plant>> {
    let mut plants: Vec<Plant> =
        sql!("SELECT * FROM plants WHERE org_id = $1 ORDER BY id", org).all(conn).await?;
    plants.sort_by_cached_key(|plant| search::key(plant.name.as_str()));
    Ok(plants)
}

pub async fn list(conn: &mut Conn, authority: &PlantAuthority, paging: &Paging) -> OpResult<Page<Plant>> {
    let query = sql!("SELECT * FROM plants WHERE org_id = $1", authority.org);
    let query = authority.limit_to_plants(query, " AND id").filter(" AND id > ", &paging.after::<PlantId>()?);
    Ok(paging.page(paging.order(query, "id").all(conn).await?, |plant: &Plant| plant.id.clone()))
}

pub async fn add(db: &Db, it: &ItAuthority, plant: Plant) -> OpResult<Plant> {
    let mut tx = db.begin_exclusive_in(it.org).await?;
    create(&mut tx, it, &plant).await?;
    tx.commit().await?;
    Ok(plant)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PlantChange {
    pub name: Name,
    /// It stays as it is unless given.
    pub time_zone: Option<Zone>,
}

pub async fn change(
    db: &Db,
    it: &ItAuthority,
    id: &PlantId,
    change: PlantChange,
    expected: Expected<'_>,
) -> OpResult<Plant> {
    let mut tx = db.begin_exclusive_in(it.org).await?;
    let before = of_org(&mut tx, it.org).await?.into_iter().find(|plant| plant.id == *id);
    let before = before.ok_or_else(|| OpError::not_found("plant"))?;
    expected.must_match(&before)?;
    let time_zone = change.time_zone.unwrap_or_else(|| before.time_zone.clone());
    let after = Plant { id: id.clone(), name: change.name, time_zone };
    let event = if before.name != after.name {
        must_be_distinct(&mut tx, it.org, id, &[after.name.as_str()]).await?;
        Event::PlantRenamed
    } else if before.time_zone != after.time_zone {
        Event::PlantUpdated
    } else {
        return Ok(after);
    };
    sql!(
        "UPDATE plants SET name = $3, time_zone = $4 WHERE org_id = $1 AND id = $2",
        it.org,
        after.id,
        after.name,
        after.time_zone
    )
    .run(&mut tx)
    .await?;
    it.did(event).details(json!({ "before": before, "after": after })).record(&mut tx).await?;
    tx.commit().await?;
    Ok(after)
}
