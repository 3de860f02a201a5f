//! Who is in which group, and how a bulk change stages that.

use std::collections::BTreeSet;

use fieldpass_protocol::ids::UserId;

use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE, ROWS_AT_ONCE, sql};
use crate::directory::bulk_changes::{BulkChange, BulkStage};
use crate::platform::ids::BulkChangeId;

pub async fn of(conn: &mut Conn, group: &str) -> DbResult<BTreeSet<UserId>> {
    let query = sql!("SELECT user_id FROM current_group_members WHERE group_id = $1", group.to_owned());
    Ok(query.all(conn).await?.into_iter().map(|(id,)| id).collect())
}

/// With `staged_in`, they join at that change's switch. Without, they join now, whatever is staged for them.
pub async fn add(
    tx: &mut ExclusiveTx,
    group: &str,
    people: &[UserId],
    staged_in: Option<BulkChangeId>,
) -> DbResult<()> {
    for batch in people.chunks(ROWS_AT_ONCE) {
        sql!("INSERT INTO group_members (group_id, added_in, user_id) VALUES ", group.to_owned(), staged_in)
            .list(batch, |insert, user| insert.push("($1, $2").and(user).push(")"))
            .push(" ON CONFLICT (group_id, user_id) DO UPDATE SET added_in = NULL, removed_in = NULL")
            .run(tx)
            .await?;
        sql!("UPDATE users SET in_groups = TRUE WHERE id").within(batch).run(tx).await?;
    }
    Ok(())
}

pub async fn remove(tx: &mut ExclusiveTx, group: &str, people: &[UserId]) -> DbResult<()> {
    for batch in people.chunks(IDS_AT_ONCE) {
        sql!("DELETE FROM group_members WHERE group_id = $1 AND user_id", group.to_owned())
            .within(batch)
            .run(tx)
            .await?;
        recount(tx, batch).await?;
    }
    Ok(())
}

pub async fn stage_removal(
    tx: &mut ExclusiveTx,
    change: &BulkChange,
    group: &str,
    people: &[UserId],
) -> DbResult<()> {
    for batch in people.chunks(IDS_AT_ONCE) {
        let update = sql!(
            "UPDATE group_members SET removed_in = $1 WHERE group_id = $2 AND user_id",
            change.id,
            group.to_owned()
        );
        update.within(batch).run(tx).await?;
    }
    Ok(())
}

/// Each person with each group that they were in before the bulk change.
pub async fn as_they_were(conn: &mut Conn, people: &[UserId]) -> DbResult<Vec<(UserId, String)>> {
    let mut found = Vec::new();
    for batch in people.chunks(IDS_AT_ONCE) {
        let query = sql!("SELECT user_id, group_id FROM group_members WHERE added_in IS NULL AND user_id");
        found.extend(query.within(batch).push(" ORDER BY group_id").all::<(UserId, String)>(conn).await?);
    }
    Ok(found)
}

/// Deletes these people's rows that nobody sees, and clears the marks on the rest.
pub async fn tidy(tx: &mut ExclusiveTx, change: &BulkChange, people: &[UserId]) -> DbResult<()> {
    for batch in people.chunks(IDS_AT_ONCE) {
        let unseen = match change.stage {
            BulkStage::Switched => {
                sql!("DELETE FROM group_members WHERE removed_in = $1 AND user_id", change.id)
            }
            _ => sql!("DELETE FROM group_members WHERE added_in = $1 AND user_id", change.id),
        };
        unseen.within(batch).run(tx).await?;
        let marked = sql!(
            "UPDATE group_members SET added_in = NULL, removed_in = NULL WHERE $1 IN (added_in, removed_in) AND user_id",
            change.id
        );
        marked.within(batch).run(tx).await?;
        recount(tx, batch).await?;
    }
    Ok(())
}

async fn recount(tx: &mut ExclusiveTx, people: &[UserId]) -> DbResult<()> {
    let update = sql!(
        "UPDATE users SET in_groups = EXISTS (SELECT 1 FROM group_members WHERE user_id = users.id) WHERE id"
    );
    update.within(people).run(tx).await.map(drop)
}
