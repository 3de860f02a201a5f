//! Deletes a plant that nothing refers to, such as one that was added by mistake.

use fieldpass_protocol::ids::PlantId;
use serde_json::json;

use super::approvals;
use crate::base::db::{Conn, Db, DbResult, Sql, sql};
use crate::base::text::counted;
use crate::directory::plants::{self, Plant};
use crate::platform::audit::Event;
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};

pub async fn delete(db: &Db, it: &ItAuthority, id: &PlantId) -> OpResult<Plant> {
    let mut tx = db.begin_exclusive_in(it.org).await?;
    let plant = plants::of_org(&mut tx, it.org).await?.into_iter().find(|plant| plant.id == *id);
    let plant = plant.ok_or_else(|| OpError::not_found("plant"))?;
    let contents = contents(&mut tx, it, id).await?;
    if !contents.is_empty() {
        return Err(OpError::conflict(format!(
            "Only an empty plant can be deleted, and {} has {}. A wiped phone counts, since its captures name the plant.",
            plant.name,
            contents.join(", ")
        )));
    }
    sql!("DELETE FROM enrollments WHERE org_id = $1 AND plant_id = $2", it.org, *id).run(&mut tx).await?;
    sql!("DELETE FROM thresholds WHERE org_id = $1 AND plant_id = $2", it.org, *id).run(&mut tx).await?;
    sql!("DELETE FROM chat_channels WHERE org_id = $1 AND plant_id = $2", it.org, *id).run(&mut tx).await?;
    sql!("DELETE FROM plants WHERE org_id = $1 AND id = $2", it.org, *id).run(&mut tx).await?;
    it.did(Event::PlantDeleted).details(json!({ "before": plant })).record(&mut tx).await?;
    tx.commit().await?;
    Ok(plant)
}

/// What refers to the plant, in words. A later plant with the same id would get all of it.
async fn contents(conn: &mut Conn, it: &ItAuthority, id: &PlantId) -> DbResult<Vec<String>> {
    let org = it.org;
    let in_json = format!("%\"plant\":\"{}\"%", id.as_str().replace('_', "!_"));
    let mut found = Vec::new();
    let mut count = async |noun: &str, query: Sql| -> DbResult<()> {
        let (count,): (u64,) = query.one(conn).await?;
        found.extend((count > 0).then(|| counted(count, noun)));
        Ok(())
    };
    count("phone", sql!("SELECT COUNT(*) FROM devices WHERE org_id = $1 AND plant_id = $2", org, *id))
        .await?;
    let roles = sql!(
        "SELECT COUNT(*) FROM grants CROSS JOIN users WHERE plant_id = $2 AND plant_id IS NOT NULL AND revoked_at IS NULL
           AND (expires_at IS NULL OR expires_at > $3) AND users.id = user_id AND org_id || '' = $1",
        org,
        *id,
        it.now
    );
    count("role", roles).await?;
    count("position", sql!("SELECT COUNT(*) FROM positions WHERE org_id = $1 AND plant_id = $2", org, *id))
        .await?;
    count(
        "template",
        sql!("SELECT COUNT(*) FROM templates WHERE org_id = $1 AND roles LIKE $2 ESCAPE '!'", org, in_json),
    )
    .await?;
    let documents = sql!(
        "SELECT COUNT(*) FROM documents WHERE org_id = $1 AND plant_id = $2 AND body IS NOT NULL",
        org,
        *id
    );
    count("document", documents).await?;
    let asked_for = approvals::repeats::all_pending_roles(conn, it).await?;
    let pending = asked_for.iter().filter(|(_, _, _, place, _)| place.plant.as_ref() == Some(id)).count();
    found.extend((pending > 0).then(|| counted(pending, "requested role")));
    Ok(found)
}
