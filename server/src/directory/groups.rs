//! Groups, which a directory keeps through SCIM. A template on one gives its members roles.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::extract::State;
use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::change_tracker::Watch;
use crate::access::templates::{self, HolderKind};
use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, ROWS_AT_ONCE, Tx, record, sql};
use crate::base::text::{Name, containing, search_key};
use crate::directory::people;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::Query;
use crate::fronts::web::openapi::Api;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::authority::{Auditor, It};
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

pub async fn members(conn: &mut Conn, org: OrgId, group: &Group) -> DbResult<BTreeSet<UserId>> {
    Ok(templates::people_under(conn, org, HolderKind::Group, &group.id).await?.into_iter().collect())
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct Filter {
    /// Part of a name.
    pub q: Option<Name>,
}

pub async fn list(
    conn: &mut Conn,
    reader: &Auditor,
    filter: &Filter,
    paging: &Paging,
) -> Outcome<Page<Group>> {
    let pattern = containing(filter.q.as_ref().map_or("", Name::as_str));
    let query = sql!(
        "SELECT * FROM user_groups WHERE org_id = $1 AND name_key LIKE $2 ESCAPE '!'",
        reader.org,
        pattern
    );
    let query = query.filter(" AND id > ", &paging.after::<Name>()?);
    Ok(paging.page(paging.order(query, "id").all(conn).await?, |group: &Group| group.id.clone()))
}

pub fn api() -> Api {
    async fn get(
        State(hub): State<Arc<Hub>>,
        reader: Auditor,
        paging: Paging,
        Query(filter): Query<Filter>,
    ) -> Outcome<Page<Group>> {
        list(&mut hub.db.read(), &reader, &filter, &paging).await
    }
    Api::default().get("/admin/groups", "List the groups that SCIM has sent", get)
}

/// Makes the group, or replaces it and its members. `tx` must be exclusive.
pub async fn save(hub: &Hub, tx: &mut Tx, it: &It, group: &Group, after: &BTreeSet<UserId>) -> Outcome<()> {
    sql!(
        "INSERT INTO user_groups (id, org_id, name, name_key, external_id, created_at, modified_at) VALUES ($1, $2, $3, $4, $5, $6, $6)
         ON CONFLICT (id) DO UPDATE SET name = $3, name_key = $4, external_id = $5, modified_at = $6",
        group.id,
        it.org,
        group.name,
        search_key(&group.name),
        group.external_id,
        it.now
    )
    .run(tx)
    .await?;
    let before = members(tx, it.org, group).await?;
    let [joined, left] =
        [after.difference(&before), before.difference(after)].map(|ids| ids.copied().collect::<Vec<_>>());
    let joiners = people::find_all(tx, &joined).await?;
    if joiners.iter().filter(|user| user.org_id == it.org).count() < joined.len() {
        return Err(Problem::invalid("A member is not one of the people here."));
    }
    let watch = Watch::begin(tx, &[&joined[..], &left].concat(), it.now).await?;
    for some in joined.chunks(ROWS_AT_ONCE) {
        let insert = sql!("INSERT INTO group_members (group_id, user_id) VALUES ", group.id);
        insert.list(some, |insert, user| insert.push("($1").and(user).push(")")).run(tx).await?;
        sql!("UPDATE users SET in_groups = TRUE WHERE id").within(some).run(tx).await?;
    }
    for user in joiners.iter().filter(|user| hub.providers.is_outside(&user.provider_id)) {
        sql!("UPDATE users SET inherits_until = $2 WHERE id = $1", user.id, user.renewed_term(hub, it.now))
            .run(tx)
            .await?;
    }
    for some in left.chunks(IDS_AT_ONCE) {
        sql!("DELETE FROM group_members WHERE group_id = $1 AND user_id", group.id)
            .within(some)
            .run(tx)
            .await?;
        sql!("UPDATE users SET in_groups = EXISTS (SELECT 1 FROM group_members WHERE user_id = users.id) WHERE id").within(some).run(tx).await?;
    }
    it.did(Event::GroupChanged)
        .details(json!({ "id": group.id, "name": group.name, "joined": joined.len(), "left": left.len() }))
        .record(tx)
        .await?;
    watch.finish(hub, tx, it, "a group changed").await
}

/// `tx` must be exclusive.
pub async fn delete(hub: &Hub, tx: &mut Tx, it: &It, group: &Group) -> Outcome<()> {
    save(hub, tx, it, group, &BTreeSet::new()).await?;
    templates::forget_group(tx, it.org, &group.id).await?;
    sql!("DELETE FROM user_groups WHERE id = $1", group.id).run(tx).await?;
    Ok(it
        .did(Event::GroupChanged)
        .details(json!({ "id": group.id, "name": group.name, "deleted": true }))
        .record(tx)
        .await?)
}

/// For someone who is disabled, and so inherits nothing.
pub async fn leave_all(tx: &mut Tx, user: UserId) -> DbResult<()> {
    sql!("DELETE FROM group_members WHERE user_id = $1", user).run(tx).await?;
    sql!("UPDATE users SET in_groups = FALSE WHERE id = $1", user).run(tx).await.map(drop)
}
