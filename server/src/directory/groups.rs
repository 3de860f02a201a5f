//! Groups, which a directory keeps through SCIM. A template on one gives its members roles.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::db::{Conn, DbResult, ExclusiveTx, IDS_AT_ONCE, record, sql};
use crate::base::text::{Name, containing};
use crate::platform::authority::Auditor;
use crate::platform::error::OpResult;
use crate::platform::paging::{Page, Paging};

record! {
    #[derive(Clone, Serialize, JsonSchema)]
    pub struct Group {
        pub id: String,
        pub name: String,
        pub external_id: Option<String>,
        pub created_at: Timestamp,
        pub modified_at: Timestamp,
    }
}

pub async fn find(conn: &mut Conn, org: OrgId, id: &str) -> DbResult<Option<Group>> {
    sql!("SELECT * FROM user_groups WHERE id = $1 AND org_id = $2", id.to_owned(), org).optional(conn).await
}

pub async fn of_people(conn: &mut Conn, users: &[UserId]) -> DbResult<BTreeMap<UserId, Vec<String>>> {
    let mut groups = BTreeMap::<UserId, Vec<String>>::new();
    for users in users.chunks(IDS_AT_ONCE) {
        for (user, group) in
            sql!("SELECT user_id, group_id FROM group_members WHERE user_id").within(users).all(conn).await?
        {
            groups.entry(user).or_default().push(group);
        }
    }
    groups.values_mut().for_each(|ids| ids.sort());
    Ok(groups)
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct GroupFilter {
    /// Part of a name.
    pub q: Option<Name>,
}

pub async fn list(
    conn: &mut Conn,
    reader: &Auditor,
    filter: &GroupFilter,
    paging: &Paging,
) -> OpResult<Page<Group>> {
    let pattern = containing(filter.q.as_ref().map_or("", Name::as_str));
    let query = sql!(
        "SELECT * FROM user_groups WHERE org_id = $1 AND name_key LIKE $2 ESCAPE '!'",
        reader.org,
        pattern
    );
    let query = query.filter(" AND id > ", &paging.after::<Name>()?);
    Ok(paging.page(paging.order(query, "id").all(conn).await?, |group: &Group| group.id.clone()))
}

/// Removes a disabled person from every group, since they must inherit nothing.
pub async fn leave_all(tx: &mut ExclusiveTx, user: UserId) -> DbResult<()> {
    sql!("DELETE FROM group_members WHERE user_id = $1", user).run(tx).await?;
    sql!("UPDATE users SET in_groups = FALSE WHERE id = $1", user).run(tx).await.map(drop)
}
