//! Offers: one organisation's app, used by others. The owner keeps its rules, secrets and backend. Each guest
//! organisation gives roles to its own people and enrols its own devices. No admin sees into another organisation.

use fieldpass_protocol::ids::{AppId, OrgId};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::access::admins;
use crate::access::apps::{self, Rules};
use crate::access::revocations::{self, EndReason, SessionSet};
use crate::base::db::{Conn, Db, DbResult, ExclusiveTx, FromRow, Json, Row, Sql, Tx, sql};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::journal::Revoked;
use crate::platform::messages::Message;
use crate::platform::state::Platform;

const MAX_OFFERS_PER_APP: i64 = 1000;

#[derive(Serialize, JsonSchema)]
pub struct Offer {
    pub app: AppId,
    pub app_name: String,
    /// The organisation whose app it is.
    pub owner: OrgId,
    pub owner_name: String,
    /// The organisation that it is offered to.
    pub org: OrgId,
    /// Null until they accept.
    pub org_name: Option<String>,
    pub accepted_at: Option<Timestamp>,
}

impl FromRow for Offer {
    fn from_row(row: &mut Row) -> DbResult<Self> {
        Ok(Self {
            app: row.take("app_id")?,
            app_name: row.take::<Json<Rules>>("rules")?.name.to_string(),
            owner: row.take("owner")?,
            owner_name: row.take("owner_name")?,
            org: row.take("org_id")?,
            org_name: row.take("org_name")?,
            accepted_at: row.take("accepted_at")?,
        })
    }
}

fn visible_to(org: OrgId) -> Sql {
    sql!(
        "SELECT app_id, rules, owner.id AS owner, owner.name AS owner_name, app_offers.org_id, guest.name AS org_name, accepted_at
         FROM app_offers JOIN apps ON apps.id = app_id JOIN orgs owner ON owner.id = apps.org_id
         LEFT JOIN orgs guest ON guest.id = app_offers.org_id AND accepted_at IS NOT NULL
         WHERE (apps.org_id = $1 OR app_offers.org_id = $1)",
        org
    )
}

pub async fn list(conn: &mut Conn, it: &ItAuthority) -> DbResult<Vec<Offer>> {
    visible_to(it.org).push(" ORDER BY app_id, offered_at").all(conn).await
}

async fn require(conn: &mut Conn, viewer: OrgId, app: &AppId, org: OrgId) -> OpResult<Offer> {
    let query =
        visible_to(viewer).push(" AND app_id = ").value(app).push(" AND app_offers.org_id = ").value(&org);
    query.optional(conn).await?.ok_or_else(|| OpError::not_found("offer"))
}

/// The organisations that have accepted it.
pub async fn guests(conn: &mut Conn, app: &AppId) -> DbResult<Vec<OrgId>> {
    let accepted = sql!("SELECT org_id FROM app_offers WHERE app_id = $1 AND accepted_at IS NOT NULL", *app);
    Ok(accepted.all(conn).await?.into_iter().map(|(org,)| org).collect())
}

/// The answer is the same whether or not `org` exists. Safe to repeat.
pub async fn make(db: &Db, it: &ItAuthority, app: &AppId, org: OrgId) -> OpResult<Offer> {
    it.must_have_stepped_up()?;
    let mut tx = db.begin_exclusive().await?;
    apps::owned(&mut tx, &it.to()?, app).await?;
    let (made,): (i64,) =
        sql!("SELECT COUNT(*) FROM app_offers WHERE app_id = $1", *app).one(&mut tx).await?;
    if org == it.org {
        return Err(OpError::invalid("That is your own organisation's id."));
    } else if made >= MAX_OFFERS_PER_APP {
        return Err(OpError::conflict(format!(
            "An app can be offered to {MAX_OFFERS_PER_APP} organisations."
        )));
    }
    let insert = sql!(
        "INSERT INTO app_offers (app_id, org_id, offered_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
        *app,
        org,
        it.now
    );
    if insert.run(&mut tx).await? == 1 {
        it.did(Event::AppOffered).app(app).details(json!({ "org": org })).record(&mut tx).await?;
    }
    let offer = require(&mut tx, it.org, app, org).await?;
    tx.commit().await?;
    Ok(offer)
}

/// Safe to repeat.
pub async fn accept(db: &Db, it: &ItAuthority, app: &AppId, org: OrgId) -> OpResult<Offer> {
    it.must_have_stepped_up()?;
    let mut tx = db.begin_exclusive().await?;
    let offer = require(&mut tx, it.org, app, org).await?;
    if org != it.org {
        return Err(OpError::conflict("An offer is accepted by the organisation that it was made to."));
    } else if offer.accepted_at.is_some() {
        return Ok(offer);
    }
    sql!("UPDATE app_offers SET accepted_at = $3 WHERE app_id = $1 AND org_id = $2", *app, org, it.now)
        .run(&mut tx)
        .await?;
    let offer = require(&mut tx, it.org, app, org).await?;
    record(&mut tx, it, Event::OfferAccepted, &offer).await?;
    tx.commit().await?;
    Ok(offer)
}

/// Either side may end an offer. Roles and devices are kept, but give nothing until the app is offered and accepted
/// again.
pub async fn end(platform: &Platform, it: &ItAuthority, app: &AppId, org: OrgId) -> OpResult<Offer> {
    let mut tx = platform.db.begin_exclusive().await?;
    let offer = require(&mut tx, it.org, app, org).await?;
    close(&mut tx, it, &offer).await?;
    if offer.accepted_at.is_some() {
        let other = Actor::the_hub(if org == it.org { offer.owner } else { org }, it.now);
        let message = Message {
            title: format!("{} is no longer shared", offer.app_name),
            body: "The other organisation has ended the offer. Work that is waiting on phones is kept."
                .into(),
            link: "/console/organisation".into(),
        };
        admins::tell(&mut tx, &other, admins::IT, &message).await?;
        platform.journal.record(&mut tx, &[Revoked::Offer { app: app.clone(), org }], it.now).await?;
    }
    tx.commit().await?;
    Ok(offer)
}

async fn close(tx: &mut ExclusiveTx, actor: &Actor, offer: &Offer) -> DbResult<()> {
    sql!("DELETE FROM app_offers WHERE app_id = $1 AND org_id = $2", offer.app, offer.org).run(tx).await?;
    revocations::end_sessions(
        tx,
        SessionSet::DesktopsInApp(offer.org, &offer.app),
        EndReason::RulesChanged,
        actor.now,
    )
    .await?;
    revocations::make_stale_in(tx, offer.org, Some(&offer.app), actor.now).await?;
    record(tx, actor, Event::OfferEnded, offer).await
}

/// Writes the audit entry. For an accepted offer the other side's log gets one too, without who did it or from where.
async fn record(tx: &mut Tx, actor: &Actor, event: Event, offer: &Offer) -> DbResult<()> {
    let other = Actor::the_hub(if actor.org == offer.org { offer.owner } else { offer.org }, actor.now);
    for actor in [actor].into_iter().chain(offer.accepted_at.map(|_| &other)) {
        actor
            .did(event)
            .app(&offer.app)
            .details(json!({ "owner": offer.owner, "org": offer.org }))
            .record(tx)
            .await?;
    }
    Ok(())
}

/// Replays the end of an offer. Returns whether the database still had it, offered no later than `at`.
pub async fn replay_end(
    tx: &mut ExclusiveTx,
    app: &AppId,
    org: OrgId,
    at: Timestamp,
    now: Timestamp,
) -> DbResult<bool> {
    let query = visible_to(org)
        .push(" AND app_offers.org_id = $1 AND app_id = ")
        .value(app)
        .push(" AND offered_at <= ")
        .value(&at);
    let Some(offer) = query.optional::<Offer>(tx).await? else { return Ok(false) };
    close(tx, &Actor::the_hub(offer.owner, now), &offer).await.map(|()| true)
}
