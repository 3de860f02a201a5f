//! The email that has not gone, which each organisation's IT can see.

use std::time::Duration;

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Claimed;
use crate::base::db::{Conn, DbResult, Tx, record, sql, word_column};
use crate::base::outbound::{DeliveryError, FailureKind};
use crate::base::text::Email;
use crate::platform::authority::ItAuthority;
use crate::platform::error::OpResult;
use crate::platform::notices::{Membership, Notice, NoticeId, NoticeKind};
use crate::platform::paging::{Page, Paging};
use crate::platform::steady_time::TimeReading;

/// How long an email stays listed once the hub has given up on it.
const KEPT: Duration = DAY.saturating_mul(30);
/// How long the dashboard counts it.
const RECENT: Duration = DAY.saturating_mul(7);

words! {
    #[derive(JsonSchema)]
    pub enum MailStatus {
        /// The mail server cannot be reached, or refuses the hub.
        Retrying = "retrying",
        /// It waits for a daily limit, or for the recipient's mailbox.
        Delayed = "delayed",
        /// The hub has given up.
        Failed = "failed",
    }
}
word_column!(MailStatus);

words! {
    #[derive(JsonSchema)]
    pub enum MailKind {
        Invitation = "invitation",
        Notice = "notice",
        PasswordReset = "password_reset",
    }
}
word_column!(MailKind);

record! {
    #[derive(Serialize, JsonSchema)]
    pub struct UnsentMail {
        pub id: NoticeId,
        pub user_id: UserId,
        pub name: String,
        pub email: Email,
        pub kind: MailKind,
        pub status: MailStatus,
        pub cause: String,
        pub tries: u32,
        pub queued_at: Timestamp,
        pub last_tried_at: Timestamp,
        /// Null once the hub has given up.
        pub next_try_at: Option<Timestamp>,
    }
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct UnsentMailFilter {
    pub status: Option<MailStatus>,
    /// Leave out those that the hub gave up on more than a week ago, as the dashboard does.
    #[serde(default)]
    pub recent: bool,
}

/// Newest first. It leaves out people who have been disabled.
pub async fn list(
    conn: &mut Conn,
    it: &ItAuthority,
    filter: &UnsentMailFilter,
    paging: &Paging,
) -> OpResult<Page<UnsentMail>> {
    let query = sql!(
        "SELECT m.id, m.user_id, u.name, u.email, m.kind, m.status, m.cause, m.tries, m.queued_at, m.last_tried_at,
                n.due_at AS next_try_at
         FROM unsent_mail m JOIN current_users u ON u.id = m.user_id LEFT JOIN notices n ON n.id = m.id
         WHERE m.org_id = $1 AND u.active",
        it.org
    );
    let since = if filter.recent { it.now - RECENT } else { Timestamp::default() };
    let query = query.push(" AND (m.status <> 'failed' OR m.last_tried_at > ").value(&since).push(")");
    let query =
        query.filter(" AND m.status = ", &filter.status).filter(" AND m.id < ", &paging.after::<NoticeId>()?);
    let found = paging.order(query, "m.id DESC").all(conn).await?;
    Ok(paging.page(found, |mail: &UnsentMail| mail.id))
}

/// Those that are still being tried, or were given up lately.
pub async fn count_recent(conn: &mut Conn, it: &ItAuthority) -> DbResult<u64> {
    let count = sql!(
        "SELECT COUNT(*) FROM unsent_mail m JOIN current_users u ON u.id = m.user_id
         WHERE m.org_id = $1 AND u.active AND (m.status <> 'failed' OR m.last_tried_at > $2)",
        it.org,
        it.now - RECENT
    );
    Ok(count.one::<(u64,)>(conn).await?.0)
}

/// Lists an email that has failed, and takes one that has gone off the list. It ignores other notices.
pub(super) async fn record(
    tx: &mut Tx,
    claimed: &Claimed,
    failure: Option<&DeliveryError>,
    now: Timestamp,
) -> DbResult<()> {
    let (kind, memberships) = match &claimed.notice.0 {
        Notice::Chat { .. } => return Ok(()),
        Notice::Sealed { memberships, .. } => (MailKind::PasswordReset, memberships.clone()),
        Notice::About { org, user, what } => {
            let kind = match what {
                NoticeKind::Invitation => MailKind::Invitation,
                NoticeKind::Email { .. } => MailKind::Notice,
                NoticeKind::BackchannelLogout { .. } | NoticeKind::ProviderSignOut { .. } => return Ok(()),
            };
            (kind, vec![Membership { org: *org, user: *user }])
        }
    };
    for membership in memberships {
        match failure {
            Some(failure) => add(tx, claimed, kind, membership, failure, now).await?,
            None => remove(tx, claimed.id, kind, membership).await?,
        }
    }
    Ok(())
}

async fn add(
    tx: &mut Tx,
    claimed: &Claimed,
    kind: MailKind,
    to: Membership,
    failure: &DeliveryError,
    now: Timestamp,
) -> DbResult<()> {
    let status = match failure.kind {
        FailureKind::Temporary => MailStatus::Retrying,
        FailureKind::Postponed => MailStatus::Delayed,
        FailureKind::Permanent | FailureKind::Expired => MailStatus::Failed,
    };
    // What kept it from going says more than that it has expired.
    let keeps_earlier_cause = failure.kind == FailureKind::Expired;
    let add = sql!(
        "INSERT INTO unsent_mail (org_id, id, user_id, kind, status, cause, tries, queued_at, last_tried_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (org_id, id) DO UPDATE SET
           status = $5, cause = CASE WHEN $10 THEN unsent_mail.cause ELSE $6 END, tries = $7, last_tried_at = $9",
        to.org,
        claimed.id,
        to.user,
        kind,
        status,
        failure.printable_cause(),
        claimed.tries,
        claimed.created_at,
        now,
        keeps_earlier_cause
    );
    add.run(tx).await.map(drop)
}

/// A new invitation or code also makes up for any that failed before it. Each notice has its own news, so none does.
async fn remove(tx: &mut Tx, id: NoticeId, kind: MailKind, to: Membership) -> DbResult<()> {
    sql!("DELETE FROM unsent_mail WHERE org_id = $1 AND id = $2", to.org, id).run(tx).await?;
    if kind != MailKind::Notice {
        let earlier = sql!(
            "DELETE FROM unsent_mail WHERE user_id = $1 AND kind = $2 AND status = 'failed'",
            to.user,
            kind
        );
        earlier.run(tx).await?;
    }
    Ok(())
}

pub async fn sweep(tx: &mut Tx, time: TimeReading) -> DbResult<()> {
    sql!("DELETE FROM unsent_mail WHERE status = 'failed' AND last_tried_at < $1", time.before(KEPT))
        .run(tx)
        .await
        .map(drop)
}
