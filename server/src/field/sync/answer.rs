//! Reads what the hub has to tell a device, all as of one moment, and signs it.

use fieldpass_protocol::extended::{ExtendedAnswer, ExtendedRequest};
use fieldpass_protocol::ids::{DeviceId, UserId};
use fieldpass_protocol::sync::{
    ChainHead, DeviceStanding, Followed, OperatorVerdict, SyncAnswer, SyncRequest, Verdict,
};

use super::{chain, operators};
use crate::access::apps;
use crate::access::gate::Denial;
use crate::directory::devices;
use crate::field::attachments;
use crate::field::captures::lookup;
use crate::field::devices::hub_address;
use crate::field::documents::{self, Audience};
use crate::field::state::FieldState;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;
use crate::sign_in::oauth::dpop::Proof;

pub struct DraftAnswer {
    /// Its proof, time and receipt are not filled in yet.
    pub answer: SyncAnswer,
    pub pages: Vec<Vec<u8>>,
    pub denials: Vec<(UserId, Denial)>,
    /// It has something that the agent does not know yet, going by the request.
    pub has_news: bool,
    /// The news includes a wipe order, or an operator who must stop.
    pub has_orders: bool,
}

pub async fn draft(platform: &Platform, device: DeviceId, request: &SyncRequest) -> OpResult<DraftAnswer> {
    let conn = &mut platform.db.snapshot().await?;
    let device = devices::find(conn, device).await?.ok_or_else(|| OpError::not_found("device"))?;
    let head = match request.chain {
        Some(id) => chain::head(conn, device.id, id).await?,
        None => None,
    };
    let followed = lookup::listed(conn, device.org_id, &request.follow).await?;
    let answer = SyncAnswer {
        proof: String::new(),
        device: device.id,
        time: platform.now(),
        standing: device.status,
        operators: Vec::new(),
        chain_head: head.map(|head| ChainHead { seq: head.head_seq, hash: head.head_hash }),
        receipt: None,
        refusal: None,
        followed: followed.into_iter().map(|(id, outcome)| Followed { id, outcome }).collect(),
        wanted: attachments::wanted_from(conn, device.id).await?,
    };
    let mut draft = DraftAnswer {
        answer,
        pages: Vec::new(),
        denials: Vec::new(),
        has_news: device.status != request.standing,
        has_orders: device.is_revoked() && request.standing == DeviceStanding::Active,
    };
    if device.is_revoked() || request.operators.is_empty() {
        return Ok(draft);
    }

    let app = apps::load(conn, &device.app_id).await?;
    let mut budget = request.pull_bytes as usize;
    for report in &request.operators {
        let status = operators::judge(platform, conn, &app, &device, report).await?;
        draft.denials.extend(status.denial);
        draft.has_news |= match status.verdict {
            Verdict::Good => report.paused,
            Verdict::SignInAgain(_) => !report.paused,
            Verdict::Stale => report.paused || !report.stale,
            Verdict::Removed(_) => true,
        };
        draft.has_orders |= match status.verdict {
            Verdict::SignInAgain(_) => !report.paused,
            Verdict::Removed(_) => true,
            _ => false,
        };
        let mut page = None;
        if let Some(access) = status.access.filter(|_| request.pull_bytes > 0) {
            let audience = Audience {
                app: &app.id,
                org: device.org_id,
                plant: &device.plant_id,
                operator: access.user.id,
                roles: access.roles(),
            };
            if let Some(pulled) = documents::pull(conn, &audience, report.cursor.as_deref(), budget).await? {
                budget = budget.saturating_sub(pulled.frame.len());
                draft.has_news |= pulled.is_news;
                draft.pages.push(pulled.frame);
                page = Some(pulled.page);
            }
        }
        draft.answer.operators.push(OperatorVerdict { sid: report.sid, verdict: status.verdict, page });
    }
    Ok(draft)
}

/// Binds the answer to the request, and signs it. It is first limited to what the agent understands.
pub fn sign(state: &FieldState, proof: &Proof, request: &ExtendedRequest, answer: SyncAnswer) -> String {
    let mut answer = ExtendedAnswer::from(SyncAnswer { proof: proof.claims.jti.clone(), ..answer });
    answer.moved = hub_address::notice_of_move(state, proof, &request.addresses);
    answer.scans = state.blobs.clamd.is_some() && !answer.wanted.is_empty();
    state.keys.sign(&answer.limited_to(&request.understands))
}
