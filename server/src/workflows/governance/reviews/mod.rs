//! Access reviews: every role that is held in one app is kept or revoked, and then someone signs the review off.

mod opening;

use fieldpass_protocol::ids::{AppId, Role, UserId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::opening::{open, open_due, remove_unfinished};
use crate::access::apps::{self, App};
use crate::access::change_tracker::ChangeTracker;
use crate::access::exclusions::Exclusion;
use crate::access::grants::Source;
use crate::access::{effective, proposal};
use crate::base::db::{
    Conn, Db, DbResult, ExclusiveTx, FromRow, Json, Row, Sql, hub_id, record, sql, word_column,
};
use crate::base::text::{Email, Remark, counted};
use crate::directory::people::{self, Person};
use crate::platform::audit::Event;
use crate::platform::authority::{Admin, AppAuthority, forbidden};
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::HubRole;
use crate::platform::journal::Journal;
use crate::platform::paging::{Page, Paging};
use crate::platform::place::Place;
use crate::platform::state::Platform;

const MAX_ITEMS_NAMED: usize = 1000;
/// How many items one transaction writes.
const ITEMS_IN_A_STEP: usize = 2000;

hub_id!(ReviewId, "a review's id");

words! {
    #[derive(JsonSchema)]
    pub enum Finding {
        Keep = "keep",
        Revoke = "revoke",
    }
}
word_column!(Finding);

record! {
    #[derive(Serialize, JsonSchema)]
    #[schemars(rename = "Review")]
    pub struct AccessReview {
        pub id: ReviewId,
        #[serde(rename = "app")]
        pub app_id: AppId,
        pub opened_at: Timestamp,
        pub items: u64,
        pub undecided: u64,
        pub revoked: u64,
        pub signed_by: Option<Email>,
        pub signed_at: Option<Timestamp>,
        pub remark: Option<Remark>,
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ReviewedRole")]
pub struct ReviewedRole {
    pub role: Role,
    #[serde(flatten)]
    pub place: Place,
    pub for_app: Option<AppId>,
    pub source: Source,
    pub expires_at: Option<Timestamp>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ReviewItem")]
pub struct ReviewItem {
    pub number: u32,
    pub person: Person,
    pub last_sign_in_at: Option<Timestamp>,
    #[serde(flatten)]
    pub held: ReviewedRole,
    pub finding: Option<Finding>,
    pub decided_by: Option<UserId>,
}

impl FromRow for ReviewItem {
    fn from_row(row: &mut Row) -> DbResult<Self> {
        Ok(Self {
            number: row.take("number")?,
            person: Person { id: row.take("user_id")?, email: row.take("email")?, name: row.take("name")? },
            last_sign_in_at: row.take("last_sign_in_at")?,
            held: row.take::<Json<ReviewedRole>>("held")?.0,
            finding: row.take("finding")?,
            decided_by: row.take("decided_by")?,
        })
    }
}

/// An auditor sees them all, and decides none.
fn visible_to(admin: &Admin) -> Sql {
    let query = sql!(
        "SELECT id, app_id, opened_at, signed_at, remark, (SELECT email FROM current_users users WHERE users.id = reviews.signed_by) AS signed_by,
           (SELECT COUNT(*) FROM review_items WHERE review_id = reviews.id) AS items,
           (SELECT COUNT(*) FROM review_items WHERE review_id = reviews.id AND finding IS NULL) AS undecided,
           (SELECT COUNT(*) FROM review_items WHERE review_id = reviews.id AND finding = 'revoke') AS revoked
         FROM reviews WHERE org_id = $1 AND is_whole",
        admin.org
    );
    if admin.has(HubRole::Auditor) { query } else { admin.limit_to_apps(query, " AND app_id") }
}

pub async fn list(conn: &mut Conn, admin: &Admin, paging: &Paging) -> OpResult<Page<AccessReview>> {
    let query = visible_to(admin).filter(" AND id < ", &paging.after::<ReviewId>()?);
    Ok(paging.page(paging.order(query, "id DESC").all(conn).await?, |review: &AccessReview| review.id))
}

pub async fn one(conn: &mut Conn, admin: &Admin, id: ReviewId) -> OpResult<AccessReview> {
    visible_to(admin)
        .push(" AND id = ")
        .value(&id)
        .optional(conn)
        .await?
        .ok_or_else(|| OpError::not_found("review"))
}

fn items_of(review: &AccessReview) -> Sql {
    sql!(
        "SELECT review_items.*, email, name, last_sign_in_at FROM review_items CROSS JOIN current_users users WHERE users.id = user_id AND review_id = $1",
        review.id
    )
}

pub async fn items(conn: &mut Conn, review: &AccessReview, paging: &Paging) -> OpResult<Page<ReviewItem>> {
    let query = items_of(review).filter(" AND number > ", &paging.after::<u32>()?);
    Ok(paging.page(paging.order(query, "number").all(conn).await?, |item: &ReviewItem| item.number))
}

async fn require_open(conn: &mut Conn, authority: &AppAuthority, id: ReviewId) -> OpResult<AccessReview> {
    match one(conn, authority, id).await? {
        review if !authority.runs(&review.app_id) => {
            Err(forbidden(format!("You are not an admin of {}.", review.app_id)))
        }
        AccessReview { signed_at: Some(_), .. } => Err(OpError::conflict("This review has been signed off.")),
        review => Ok(review),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Findings {
    pub finding: Finding,
    /// Up to 1,000 item numbers. With `keep` it may be left out, which means every undecided item that is not your
    /// own.
    pub items: Option<Vec<u32>>,
}

/// A stored role is revoked at once. An inherited role is withheld until an admin lifts the exclusion.
pub async fn decide(
    platform: &Platform,
    authority: &AppAuthority,
    id: ReviewId,
    Findings { finding, items }: Findings,
) -> OpResult<AccessReview> {
    let review = require_open(&mut platform.db.read(), authority, id).await?;
    match items {
        None if finding == Finding::Keep => keep_undecided(&platform.db, authority, &review).await?,
        Some(numbers) if (1..=MAX_ITEMS_NAMED).contains(&numbers.len()) => {
            decide_named(platform, authority, id, finding, &numbers).await?
        }
        _ => return Err(OpError::invalid(format!("Name from 1 to {MAX_ITEMS_NAMED} items."))),
    }
    one(&mut platform.db.read(), authority, id).await
}

/// It changes nobody's access, so it goes in steps. Each has its own audit entry.
async fn keep_undecided(db: &Db, admin: &Admin, review: &AccessReview) -> DbResult<()> {
    for after in (0..review.items.max(1)).step_by(ITEMS_IN_A_STEP) {
        let mut tx = db.begin_bulk().await?;
        let update = sql!(
            "UPDATE review_items SET finding = $2, decided_by = $3
             WHERE review_id = $1 AND user_id <> $3 AND finding IS NULL AND number > $4 AND number <= $5",
            review.id,
            Finding::Keep,
            admin.user,
            after,
            after + ITEMS_IN_A_STEP as u64
        );
        let decided = update.run(&mut tx).await?;
        let details = json!({ "id": review.id, "finding": Finding::Keep, "items": null, "decided": decided });
        admin.did(Event::ReviewDecided).app(&review.app_id).details(details).record(&mut tx).await?;
        tx.commit().await?;
    }
    Ok(())
}

async fn decide_named(
    platform: &Platform,
    authority: &AppAuthority,
    id: ReviewId,
    finding: Finding,
    numbers: &[u32],
) -> OpResult<()> {
    let mut tx = platform.db.begin_exclusive_in(authority.org).await?;
    let review = require_open(&mut tx, authority, id).await?;
    let named: Vec<ReviewItem> = items_of(&review).push(" AND number").within(numbers).all(&mut tx).await?;
    if named.iter().any(|item| Some(item.person.id) == authority.user) {
        return Err(forbidden("Another admin must review your own roles."));
    } else if let Some(number) =
        numbers.iter().find(|number| !named.iter().any(|item| item.number == **number))
    {
        return Err(OpError::invalid(format!("This review has no item {number}.")));
    }
    let app = apps::load(&mut tx, &review.app_id).await?;
    for item in named.iter().filter(|item| finding == Finding::Revoke && item.finding != Some(finding)) {
        revoke(&platform.journal, &mut tx, authority, &app, item).await?;
    }
    let update = sql!(
        "UPDATE review_items SET finding = $2, decided_by = $3
         WHERE review_id = $1 AND user_id <> $3 AND COALESCE(finding, '') <> 'revoke' AND number",
        id,
        finding,
        authority.user
    );
    let decided = update.within(numbers).run(&mut tx).await?;
    let details = json!({ "id": id, "finding": finding, "items": numbers, "decided": decided });
    authority.did(Event::ReviewDecided).app(&review.app_id).details(details).record(&mut tx).await?;
    Ok(tx.commit().await?)
}

async fn revoke(
    journal: &Journal,
    tx: &mut ExclusiveTx,
    admin: &Admin,
    app: &App,
    item: &ReviewItem,
) -> OpResult<()> {
    const REASON: &str = "An access review revoked it.";
    let user = people::require(tx, admin, item.person.id).await?;
    let mut held = effective::of(tx, &user, Some(&app.id), admin.now).await?;
    held.retain(|grant| grant.slot() == (&app.id, &item.held.role, &item.held.place, &item.held.for_app));
    let (inherited, stored): (Vec<_>, Vec<_>) = held.into_iter().partition(|grant| grant.is_inherited());
    proposal::take(journal, tx, admin, app, &stored, Some(REASON)).await?;
    let Some(inherited) = inherited.first() else { return Ok(()) };
    let tracker = ChangeTracker::begin(tx, &[user.id], admin.now).await?;
    Exclusion::of(inherited, admin, REASON.into()).insert(tx, admin).await?;
    tracker.apply_and_journal(journal, tx, admin, "a review revoked it").await
}

pub async fn sign_off(
    db: &Db,
    authority: &AppAuthority,
    id: ReviewId,
    remark: Option<Remark>,
) -> OpResult<AccessReview> {
    let mut tx = db.begin_exclusive_in(authority.org).await?;
    let review = require_open(&mut tx, authority, id).await?;
    if review.undecided > 0 {
        let left = counted(review.undecided, "role");
        return Err(OpError::conflict(format!(
            "Still undecided: {left}. If any is your own, another admin must decide it."
        )));
    }
    sql!(
        "UPDATE reviews SET signed_by = $2, signed_at = $3, remark = $4 WHERE id = $1",
        id,
        authority.user,
        authority.now,
        remark
    )
    .run(&mut tx)
    .await?;
    let review = one(&mut tx, authority, id).await?;
    authority
        .did(Event::ReviewSigned)
        .app(&review.app_id)
        .details(json!({ "after": review }))
        .record(&mut tx)
        .await?;
    tx.commit().await?;
    Ok(review)
}
