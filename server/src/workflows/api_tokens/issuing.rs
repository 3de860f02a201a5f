//! From asking for an API token to holding it: the data-sharing agreement, then approval, then its owner collects it.

use fieldpass_protocol::ids::{AppId, Permission};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::access::apps::{self, App};
use crate::access::gate;
use crate::access::state::AccessState;
use crate::access::tokens::api_tokens::{self, Agreement, ApiToken, ApiTokenView, PREFIX, RATES, Stage, one};
use crate::access::tokens::secrets;
use crate::base::db::{Db, ExclusiveTx, Json, Tx, sql};
use crate::base::text::{Name, Remark, number};
use crate::directory::tier::Tier;
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::{Admin, forbidden};
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::READ_RECORDS;
use crate::platform::ids::{ApiTokenId, RequestId};
use crate::platform::state::Platform;
use crate::workflows::approvals::{self, Approver, NewRequest, Subject};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewApiToken {
    pub name: Name,
    /// `console` for the hub's own API.
    pub app: AppId,
    pub abilities: Vec<Permission>,
    pub expires_at: Timestamp,
    /// 1, 2 or 3: 60, 600 or 6,000 requests in a minute. The default is 1, and the others need approval.
    pub rate_tier: Option<u32>,
    /// For a system outside the company. It stays pending until it has an agreement.
    #[serde(default)]
    pub external: bool,
    pub agreement: Option<Agreement>,
    /// For its approver.
    pub purpose: Option<Remark>,
}

fn has_part(ability: &Permission, part: &str) -> bool {
    ability.as_str().split(':').any(|own| own == part)
}

pub fn is_reserved(ability: &Permission) -> bool {
    has_part(ability, "admin")
}

/// The owner is whoever asks. It is issued at once unless it needs an agreement or approval.
pub async fn issue(state: &AccessState, authority: &Admin, new: NewApiToken) -> OpResult<ApiTokenView> {
    authority.must_have_stepped_up()?;
    let mut tx = state.db.begin_exclusive_in(authority.org).await?;
    let purpose = new.purpose.clone();
    let (token, app) = create(state, &mut tx, authority, new).await?;
    let request = match token.stage {
        Stage::AwaitingApproval => request_approval(state, &mut tx, authority, &token, &app, purpose).await?,
        _ => None,
    };
    let mut view = ApiTokenView { request, ..one(&mut tx, authority, token.id).await? };
    if view.stored.stage == Stage::Approved {
        view = issue_secret(state, &mut tx, authority, token.id, secrets::generate(PREFIX)).await?;
    }
    tx.commit().await?;
    Ok(view)
}

pub async fn create(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    authority: &Admin,
    mut new: NewApiToken,
) -> OpResult<(ApiToken, App)> {
    let app = apps::require(tx, authority.org, &new.app).await?;
    let rate_tier = new.rate_tier.unwrap_or(1);
    let now = authority.now;
    new.abilities.sort();
    new.abilities.dedup();
    let only_reads_records =
        app.is_console() && new.abilities.iter().all(|ability| ability.as_str() == READ_RECORDS);
    if !authority.runs(&app.id) && !only_reads_records {
        return Err(forbidden(format!("You are not an admin of {}.", app.id)));
    } else if new.abilities.is_empty() {
        return Err(OpError::invalid("Name at least one ability."));
    } else if new.expires_at <= now || new.expires_at > now + 365 * DAY {
        return Err(OpError::invalid("expires_at must be within the next 365 days."));
    } else if !(1..=RATES.len()).contains(&(rate_tier as usize)) {
        return Err(OpError::invalid("rate_tier must be 1, 2 or 3."));
    } else if let Some(reserved) = new.abilities.iter().find(|ability| is_reserved(ability)) {
        return Err(forbidden(format!("No token may have an admin's ability, such as {reserved}.")));
    }
    if let Some(agreement) = &new.agreement {
        agreement.must_be_signed(now)?;
    }
    let owner =
        authority.user.ok_or_else(|| OpError::invalid("An API token needs a person as its owner."))?;
    let held = gate::current_access(platform, tx, &app, owner, None)
        .await?
        .map(|access| access.without_emergency().permissions(&app))
        .unwrap_or_default();
    if let Some(beyond) = new.abilities.iter().find(|ability| !held.contains(ability)) {
        return Err(forbidden(format!("You do not have {beyond} in {}, so your token cannot.", app.id)));
    }
    let token: ApiToken = sql!(
        "INSERT INTO api_tokens (id, org_id, app_id, owner_id, name, tier, abilities, rate_tier, external, stage, agreement, strikes, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, '[]', $12, $13) RETURNING *",
        ApiTokenId::generate(now),
        authority.org,
        app.id,
        owner,
        new.name,
        app.tier_of(&new.abilities).max(Tier::Internal),
        Json(new.abilities),
        rate_tier,
        new.external,
        if new.external && new.agreement.is_none() { Stage::AwaitingAgreement } else { Stage::AwaitingApproval },
        new.agreement.map(Json),
        now,
        new.expires_at
    )
    .one(tx)
    .await?;
    authority
        .did(Event::ApiTokenCreated)
        .user(owner)
        .app(&app.id)
        .details(json!({ "after": token, "purpose": new.purpose }))
        .record(tx)
        .await?;
    Ok((token, app))
}

impl Agreement {
    fn must_be_signed(&self, now: Timestamp) -> OpResult<()> {
        // A day's grace, for a date that was typed in a time zone ahead of UTC.
        if self.signed_at > now + DAY {
            Err(OpError::invalid("The agreement's date is in the future."))
        } else {
            Ok(())
        }
    }
}

/// The token's tier decides who approves it. A higher rate, or an external token that can write, needs at least the
/// approver for Confidential.
async fn request_approval(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    actor: &Actor,
    token: &ApiToken,
    app: &App,
    purpose: Option<Remark>,
) -> OpResult<Option<RequestId>> {
    let is_elevated = token.rate_tier > 1
        || (token.external && !token.abilities.iter().all(|ability| has_part(ability, "read")));
    let Some(approver) = Approver::of_tier(token.tier).or(is_elevated.then_some(Approver::Confidential))
    else {
        api_tokens::decide(tx, token.id, Stage::Approved).await?;
        return Ok(None);
    };
    let abilities: Vec<&str> = token.abilities.iter().map(Permission::as_str).collect();
    let party = token.agreement.as_ref().map(|agreement| {
        format!("\nExternal, under the agreement {} with {}", agreement.reference, agreement.party)
    });
    let summary = format!(
        "API token “{}” for {}: {}\n{} requests a minute, until {:.10}{}",
        token.name.as_str().replace(char::is_control, " "),
        app.name,
        abilities.join(", "),
        number(token.rate()),
        token.expires_at.to_string(),
        party.unwrap_or_default()
    );
    let new_request = NewRequest {
        app: app.id.clone(),
        subject: Subject::ApiToken(token.id),
        summary,
        reason: purpose,
        warnings: Vec::new(),
        approvers: vec![approver],
    };
    // Filed in the owner's name even if someone else recorded the agreement, so that the owner cannot approve it.
    approvals::file(platform, tx, &Actor { user: Some(token.owner_id), ..actor.clone() }, new_request)
        .await
        .map(|request| Some(request.id))
}

async fn require_at_stage(
    tx: &mut Tx,
    authority: &Admin,
    id: ApiTokenId,
    stage: Stage,
) -> OpResult<ApiToken> {
    match one(tx, authority, id).await? {
        view if view.stored.stage == stage && !view.is_over() => Ok(view.stored),
        view => Err(OpError::conflict(format!("This token is {}.", view.status))),
    }
}

pub async fn record_agreement(
    platform: &Platform,
    authority: &Admin,
    id: ApiTokenId,
    agreement: Agreement,
) -> OpResult<ApiTokenView> {
    agreement.must_be_signed(authority.now)?;
    let mut tx = platform.db.begin_exclusive_in(authority.org).await?;
    let token = ApiToken {
        agreement: Some(Json(agreement)),
        ..require_at_stage(&mut tx, authority, id, Stage::AwaitingAgreement).await?
    };
    sql!(
        "UPDATE api_tokens SET agreement = $2, stage = $3 WHERE id = $1",
        id,
        token.agreement,
        Stage::AwaitingApproval
    )
    .run(&mut tx)
    .await?;
    let entry = authority.did(Event::ApiTokenUpdated).user(token.owner_id).app(&token.app_id);
    entry.details(json!({ "id": id, "agreement": token.agreement })).record(&mut tx).await?;
    let app = apps::load(&mut tx, &token.app_id).await?;
    let request = request_approval(platform, &mut tx, authority, &token, &app, None).await?;
    let view = ApiTokenView { request, ..one(&mut tx, authority, id).await? };
    tx.commit().await?;
    Ok(view)
}

/// The secret is made only when it is collected. So it is never stored while waiting, and the approver never sees it.
pub async fn collect(state: &AccessState, authority: &Admin, id: ApiTokenId) -> OpResult<ApiTokenView> {
    authority.must_have_stepped_up()?;
    let mut tx = state.db.begin_exclusive_in(authority.org).await?;
    if Some(require_at_stage(&mut tx, authority, id, Stage::Approved).await?.owner_id) != authority.user {
        return Err(forbidden("Only its owner collects a token."));
    }
    let view = issue_secret(state, &mut tx, authority, id, secrets::generate(PREFIX)).await?;
    tx.commit().await?;
    Ok(view)
}

pub async fn issue_secret(
    state: &AccessState,
    tx: &mut ExclusiveTx,
    authority: &Admin,
    id: ApiTokenId,
    secret: Secret,
) -> OpResult<ApiTokenView> {
    let stored = secrets::hash(state, &secret).await?;
    sql!(
        "UPDATE api_tokens SET stage = $2, tag = $3, hash = $4, hint = $5 WHERE id = $1",
        id,
        Stage::Issued,
        stored.tag,
        stored.hash,
        stored.hint
    )
    .run(tx)
    .await?;
    let view = one(tx, authority, id).await?;
    authority
        .did(Event::ApiTokenIssued)
        .user(view.stored.owner_id)
        .app(&view.stored.app_id)
        .details(json!({ "id": id }))
        .record(tx)
        .await?;
    let env = format!(
        "FIELDPASS_ISSUER={}\nFIELDPASS_APP={}\nFIELDPASS_API_TOKEN={}\n",
        state.issuer,
        view.stored.app_id,
        secret.expose()
    );
    Ok(ApiTokenView { token: Some(secret), env: Some(env.into()), ..view })
}

/// Ends a suspension, and forgets its strikes.
pub async fn resume(db: &Db, authority: &Admin, id: ApiTokenId) -> OpResult<ApiTokenView> {
    let mut tx = db.begin_exclusive_in(authority.org).await?;
    let token = require_at_stage(&mut tx, authority, id, Stage::Suspended).await?;
    sql!("UPDATE api_tokens SET stage = $2, strikes = '[]' WHERE id = $1", id, Stage::Issued)
        .run(&mut tx)
        .await?;
    authority
        .did(Event::ApiTokenUpdated)
        .user(token.owner_id)
        .app(&token.app_id)
        .details(json!({ "id": id, "resumed": true }))
        .record(&mut tx)
        .await?;
    let view = one(&mut tx, authority, id).await?;
    tx.commit().await?;
    Ok(view)
}
