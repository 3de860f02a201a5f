//! People as SCIM users. The hub keeps what the directory sent, and takes the address, the name and `active` from it.

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::json;
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::time::Timestamp;
use serde_json::{Value, json};

use super::error::{ScimError, ScimResult};
use super::filter::{self, Term};
use super::query::{MatchPage, Window};
use super::schema::ResourceType;
use super::{ScimChange, ScimDocument, patch};
use crate::access::change_tracker::ChangeTracker;
use crate::access::{effective, grants, revocations};
use crate::base::db::{Conn, DbResult, ExclusiveTx, FromRow, Json, Row, Sql, Tx, sql};
use crate::base::request;
use crate::base::text::{Email, Name, search_key};
use crate::directory::groups;
use crate::directory::people::{self, NewUser, User};
use crate::fronts::hub::Hub;
use crate::platform::audit::Event;
use crate::platform::authority::{ItAuthority, forbidden};
use crate::platform::error::OpError;
use crate::workflows::people::off_boarding;

const DOCUMENT_BYTES: usize = 32 * KIB;
const REASON: &str = "the directory said so, by SCIM";

struct ScimUser {
    user: User,
    document: Option<Json<ScimDocument>>,
    /// When SCIM last disabled them.
    switched_off: Option<Timestamp>,
    modified_at: Option<Timestamp>,
}

impl FromRow for ScimUser {
    fn from_row(row: &mut Row) -> DbResult<Self> {
        Ok(Self {
            user: User::from_row(row)?,
            document: row.take("document")?,
            switched_off: row.take("switched_off")?,
            modified_at: row.take("modified_at")?,
        })
    }
}

fn text<'a>(document: &'a ScimDocument, name: &str) -> Option<&'a str> {
    document.get(name)?.as_str()
}

impl ScimUser {
    fn attributes(&self) -> ScimDocument {
        let user = &self.user;
        let mut document = self.document.clone().map(|stored| stored.0).unwrap_or_else(|| {
            let emails = json!([{ "value": user.email, "type": "work", "primary": true }]);
            ScimDocument::from_iter([("displayName".into(), json!(user.name)), ("emails".into(), emails)])
        });
        // IT may have changed the address since.
        if text(&document, "userName")
            .is_none_or(|name| name.parse::<Email>().is_ok_and(|email| email.key() != user.email.key()))
        {
            document.insert("userName".into(), json!(user.email));
        }
        // A null marks that the directory removed it, which changes nothing about the person.
        if document.remove("active") != Some(Value::Null) || !user.active {
            document.insert("active".into(), user.active.into());
        }
        document
    }

    fn resource(&self, hub: &Hub) -> ScimDocument {
        let modified = self.modified_at.max(self.user.switched_at).unwrap_or(self.user.created_at);
        ResourceType::User.resource(
            hub,
            &self.user.id.to_string(),
            self.attributes(),
            self.user.created_at,
            modified,
        )
    }
}

fn select(columns: &'static str, it: &ItAuthority) -> Sql {
    Sql::new(columns).push(" FROM current_users users LEFT JOIN scim_profiles ON user_id = users.id WHERE (active OR deleted IS NOT TRUE) AND (org_id = ").value(&it.org).push(") = TRUE")
}

fn entries(it: &ItAuthority) -> Sql {
    select("SELECT users.*, document, switched_off, modified_at", it)
}

async fn find(conn: &mut Conn, it: &ItAuthority, id: &str) -> ScimResult<ScimUser> {
    let found = entries(it).push(" AND users.id = ").value(&id.to_owned()).optional(conn).await?;
    Ok(found.ok_or_else(|| OpError::not_found("user"))?)
}

/// Those with that address, or that `userName`.
fn known_as(query: Sql, name: &str) -> Sql {
    let query = query
        .push(" AND users.id IN (SELECT id FROM current_users WHERE email_key = ")
        .value(&name.to_ascii_lowercase());
    query
        .push(" UNION SELECT user_id FROM scim_profiles WHERE scim_profiles.name_key = ")
        .value(&search_key(name))
        .push(")")
}

pub async fn read(hub: &Hub, it: &ItAuthority, id: &str) -> ScimResult<ScimDocument> {
    Ok(find(&mut hub.db.read(), it, id).await?.resource(hub))
}

pub async fn list(
    hub: &Hub,
    it: &ItAuthority,
    terms: &[Term],
    window: Window,
) -> ScimResult<MatchPage<ScimDocument>> {
    let conn = &mut hub.db.read();
    if terms.is_empty() {
        let (total,): (u64,) = select("SELECT COUNT(*)", it).one(conn).await?;
        let page = entries(it)
            .push(" ORDER BY users.id LIMIT ")
            .value(&(window.take as u64))
            .push(" OFFSET ")
            .value(&(window.skip as u64));
        let page = page.all::<ScimUser>(conn).await?.iter().map(|entry| entry.resource(hub)).collect();
        return Ok(MatchPage { total: total as usize, page });
    }
    let name = filter::wanted(terms, "userName");
    let mut query = entries(it).filter(" AND users.id = ", &filter::wanted(terms, "id"));
    if let Some(id) = filter::wanted(terms, "externalId") {
        query = query
            .push(" AND users.id IN (SELECT user_id FROM scim_profiles WHERE external_id = ")
            .value(&id)
            .push(")");
    }
    if let Some(name) = &name {
        query = known_as(query, name);
    }
    let mut found: Vec<ScimUser> = query.push(" ORDER BY users.id").all(conn).await?;
    found.retain(|entry| filter::matches(terms, &entry.resource(hub)));
    // If an address has been reused, only its present holder is returned.
    if name.is_some() {
        found = found
            .into_iter()
            .max_by_key(|entry| (entry.user.active, entry.user.created_at))
            .into_iter()
            .collect();
    }
    let MatchPage { total, page } = window.cut(found);
    Ok(MatchPage { total, page: page.iter().map(|entry| entry.resource(hub)).collect() })
}

/// The `userName`, or else the work address. With neither, nobody can sign in as them until one is sent.
fn address(document: &ScimDocument) -> Option<Email> {
    let listed = document.get("emails").and_then(Value::as_array).into_iter().flatten();
    let best = listed.rev().max_by_key(|email| {
        (
            email.get("type").is_some_and(|kind| kind == "work"),
            email.get("primary").is_some_and(|is| is == true),
        )
    });
    let candidates =
        text(document, "userName").into_iter().chain(best.and_then(|email| email.get("value")?.as_str()));
    candidates.into_iter().find_map(|candidate| candidate.parse().ok())
}

fn name(document: &ScimDocument) -> Option<Name> {
    let part = |part| document.get("name")?.get(part)?.as_str();
    let joined = [part("givenName"), part("familyName")].into_iter().flatten().collect::<Vec<_>>().join(" ");
    [text(document, "displayName"), part("formatted"), Some(&joined)]
        .into_iter()
        .flatten()
        .find_map(|name| name.parse().ok())
}

/// Refuses a `userName` or address that another active person has. A disabled person's may be reused.
async fn must_be_free(
    conn: &mut Conn,
    it: &ItAuthority,
    document: &ScimDocument,
    own: Option<UserId>,
) -> ScimResult<()> {
    let user_name = text(document, "userName").map(String::from);
    let email_key = address(document).map(|email| email.key());
    for name in user_name.into_iter().chain(email_key) {
        let holders: Vec<ScimUser> = known_as(entries(it).push(" AND active"), &name).all(conn).await?;
        if holders.iter().any(|other| Some(other.user.id) != own) {
            return Err(ScimError::taken(format!("{name} is already registered.")));
        }
    }
    Ok(())
}

pub async fn create(hub: &Hub, it: &ItAuthority, document: ScimDocument) -> ScimResult<ScimDocument> {
    let document = ResourceType::User.clean(document)?;
    let provider = hub.providers.named_or_default(None)?.id.clone();
    let mut tx = hub.db.begin_exclusive_in(it.org).await?;
    must_be_free(&mut tx, it, &document, None).await?;
    let email = match address(&document) {
        Some(email) => email,
        None => format!("{}@scim.invalid", UserId::generate(it.now)).parse().map_err(OpError::internal)?,
    };
    // Otherwise the directory could bring back someone whom IT disabled, as a new person.
    if known_as(entries(it), &email.key()).optional::<ScimUser>(&mut tx).await?.is_some() {
        return Err(ScimError::taken(format!(
            "{email} is a disabled person's. Delete that user first, or have IT register it again."
        )));
    }
    let user = people::register(&mut tx, it, NewUser { email, name: name(&document), provider }).await?;
    store(hub, tx, it, ScimUser { user, document: None, switched_off: None, modified_at: None }, document)
        .await
}

/// If the request sets `active` to false, the person is off-boarded even when the rest of it fails.
pub async fn change(hub: &Hub, it: &ItAuthority, id: &str, change: ScimChange) -> ScimResult<ScimDocument> {
    let off_boards = patch::switches_off(&change);
    if off_boards {
        request::make_urgent();
    }
    let changed = apply(hub, it, id, change).await;
    if changed.is_err() && off_boards {
        let mut tx = hub.db.begin_exclusive_in(it.org).await?;
        let entry = find(&mut tx, it, id).await?;
        let mut document = entry.attributes();
        document.insert("active".into(), false.into());
        store(hub, tx, it, entry, document).await?;
    }
    changed
}

async fn apply(hub: &Hub, it: &ItAuthority, id: &str, change: ScimChange) -> ScimResult<ScimDocument> {
    let mut tx = hub.db.begin_exclusive_in(it.org).await?;
    let entry = find(&mut tx, it, id).await?;
    let document = match change {
        ScimChange::Replace(document) => ResourceType::User.clean(document)?,
        ScimChange::Patch(body) => {
            let mut document =
                ResourceType::User.clean(patch::apply(ResourceType::User, entry.attributes(), &body)?)?;
            document.entry("active").or_insert(Value::Null);
            document
        }
    };
    store(hub, tx, it, entry, document).await
}

async fn store(
    hub: &Hub,
    mut tx: ExclusiveTx,
    it: &ItAuthority,
    entry: ScimUser,
    document: ScimDocument,
) -> ScimResult<ScimDocument> {
    let ScimUser { mut user, mut switched_off, .. } = entry;
    if json::to_string(&document).len() > DOCUMENT_BYTES {
        return Err(ScimError::bad(
            "invalidValue",
            format!("A user's attributes are at most {} KiB.", DOCUMENT_BYTES / KIB),
        ));
    }
    let wants_active = document.get("active").and_then(Value::as_bool);
    if user.active && wants_active == Some(false) {
        off_boarding::off_board(hub, &mut tx, it, &user, REASON).await?;
        user.active = false;
        switched_off = Some(it.now);
    }
    user = update_name_and_address(&mut tx, it, user, &document).await?;
    // The directory can reactivate only someone whom it disabled itself, and that never restores a hub role.
    if !user.active
        && wants_active == Some(true)
        && switched_off.is_some()
        && switched_off == user.switched_at
    {
        user = off_boarding::reactivate(hub, &mut tx, it, &user, REASON, |grant| grant.hub_role().is_none())
            .await?;
    }
    if user.active {
        must_be_free(&mut tx, it, &document, Some(user.id)).await?;
        switched_off = None;
    }
    if user.inherits_until.is_some() && user.renewed_term(&hub.providers, it.now) != user.inherits_until {
        let tracker = ChangeTracker::begin(&mut tx, &[user.id], it.now).await?;
        people::set_inherits_until(&mut tx, user.id, user.renewed_term(&hub.providers, it.now)).await?;
        tracker.apply_and_journal(&hub.journal, &mut tx, it, "the directory vouched for them").await?;
    }
    save_profile(&mut tx, it, user.id, document, switched_off, false).await?;
    let resource = find(&mut tx, it, &user.id.to_string()).await?.resource(hub);
    tx.commit().await?;
    Ok(resource)
}

async fn save_profile(
    tx: &mut Tx,
    it: &ItAuthority,
    user: UserId,
    document: ScimDocument,
    switched_off: Option<Timestamp>,
    is_deleted: bool,
) -> DbResult<()> {
    sql!(
        "INSERT INTO scim_profiles (user_id, name_key, external_id, document, switched_off, deleted, modified_at) VALUES ($1, $2, $3, $4, $5, $6, $7)
         ON CONFLICT (user_id) DO UPDATE SET name_key = $2, external_id = $3, document = $4, switched_off = $5, deleted = $6, modified_at = $7",
        user,
        search_key(text(&document, "userName").unwrap_or_default()),
        text(&document, "externalId").map(String::from),
        Json(document),
        switched_off,
        is_deleted,
        it.now
    )
    .run(tx)
    .await
    .map(drop)
}

/// Stores the address and the name from the document, if either has changed.
async fn update_name_and_address(
    tx: &mut ExclusiveTx,
    it: &ItAuthority,
    before: User,
    document: &ScimDocument,
) -> ScimResult<User> {
    let email = address(document)
        .filter(|email| email.key() != before.email.key())
        .unwrap_or_else(|| before.email.clone());
    let after = User {
        email,
        name: name(document).map_or_else(|| before.name.clone(), |name| name.to_string()),
        ..before.clone()
    };
    let is_readdressed = after.email.key() != before.email.key();
    if !is_readdressed && after.name == before.name {
        return Ok(before);
    }
    if is_readdressed && before.active {
        must_be_free(tx, it, document, Some(before.id)).await?;
        // Until the first sign-in, the address says who gets the account.
        if before.subject.is_none()
            && grants::live(tx, before.id, None, it.now).await?.iter().any(|grant| grant.hub_role().is_some())
        {
            return Err(forbidden(format!(
                "{} has a hub role and has not signed in yet, so SCIM cannot change the address.",
                before.email
            ))
            .into());
        }
    }
    sql!(
        "UPDATE users SET email = $2, email_key = $3, name = $4, name_key = $5 WHERE id = $1",
        after.id,
        after.email,
        after.email.key(),
        after.name,
        search_key(&after.name)
    )
    .run(tx)
    .await?;
    it.did(Event::UserUpdated)
        .user(after.id)
        .details(json!({ "before": before, "after": after }))
        .record(tx)
        .await?;
    let mut held = effective::of(tx, &after, None, it.now).await?;
    held.dedup_by(|a, b| a.app_id == b.app_id);
    for grant in held {
        revocations::make_stale(tx, &grant.app_id, Some(&[after.id]), it.now).await?;
    }
    Ok(after)
}

/// The person is off-boarded and leaves SCIM's view. The hub keeps them, for its audit log.
pub async fn delete(hub: &Hub, it: &ItAuthority, id: &str) -> ScimResult<()> {
    request::make_urgent();
    let mut tx = hub.db.begin_exclusive_in(it.org).await?;
    let user = find(&mut tx, it, id).await?.user;
    if user.active {
        off_boarding::off_board(hub, &mut tx, it, &user, REASON).await?;
    }
    groups::leave_all(&mut tx, user.id).await?;
    save_profile(&mut tx, it, user.id, ScimDocument::new(), None, true).await?;
    Ok(tx.commit().await?)
}
