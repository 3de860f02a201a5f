//! The next page of changes for one operator on one device.

use fieldpass_protocol::document::{Change, Page};
use fieldpass_protocol::encoding::{Digest, base64url};
use fieldpass_protocol::ids::{AppId, Collection, OrgId, PlantId, Role, UserId};
use fieldpass_protocol::json;
use serde_json::value::RawValue;

use crate::base::db::{Conn, DbResult, Sql, sql};
use crate::platform::error::{OpError, OpResult};

const PAGE_CHANGES: usize = 2000;
/// The size of the JSON around each change.
const CHANGE_BYTES: usize = 40;

pub struct Audience<'a> {
    pub app: &'a AppId,
    pub org: OrgId,
    pub plant: &'a PlantId,
    pub operator: UserId,
    pub roles: Vec<Role>,
}

impl Audience<'_> {
    /// This changes when the operator's documents change for a reason other than publishing, such as a new
    /// role.
    fn fingerprint(&self) -> String {
        let mut roles = self.roles.clone();
        roles.sort();
        base64url(
            Digest::of(json::to_string(&(self.app, self.plant, self.operator, roles)).as_bytes())
                .prefix::<9>(),
        )
    }

    fn changes(&self, select: &'static str, cursor: &PullCursor) -> Sql {
        let roles: Vec<String> = self.roles.iter().map(Role::to_string).chain([String::new()]).collect();
        Sql::new(select)
            .push(
                " FROM documents WHERE app_id = $1 AND position > $2 AND (body IS NOT NULL OR position > $3)",
            )
            .push(" AND plant_id IN ('', $4) AND operator_id IN ('', $5) AND org_id || '' = $6 AND role")
            .bind(self.app)
            .bind(&cursor.position)
            .bind(&cursor.baseline)
            .bind(self.plant)
            .bind(&self.operator)
            .bind(&self.org)
            .within(&roles)
            .push(" ORDER BY position LIMIT ")
    }
}

#[derive(Clone, PartialEq)]
struct PullCursor {
    audience: String,
    position: i64,
    /// The end of the log when the device started with no documents. It needs no deletion from before that.
    baseline: i64,
    /// The log's end when this cursor was made, and that write's stamp.
    head: i64,
    stamp: String,
}

impl PullCursor {
    fn parse(text: &str) -> Option<Self> {
        let [audience, position, baseline, head, stamp] =
            text.splitn(6, '.').collect::<Vec<_>>().try_into().ok()?;
        Some(Self {
            audience: audience.into(),
            position: position.parse().ok()?,
            baseline: baseline.parse().ok()?,
            head: head.parse().ok()?,
            stamp: stamp.into(),
        })
    }

    fn text(&self) -> String {
        format!("{}.{}.{}.{}.{}", self.audience, self.position, self.baseline, self.head, self.stamp)
    }

    /// False if the hub has been restored since, or has forgotten deletions that the device has not seen.
    async fn can_resume(&self, conn: &mut Conn, app: &AppId) -> DbResult<bool> {
        let (stamp, forgotten): (Option<String>, Option<i64>) = sql!(
            "SELECT (SELECT stamp FROM document_writes WHERE app_id = $1 AND position = $2), (SELECT value FROM counters WHERE name = $3)",
            *app,
            self.head,
            format!("forgotten {app}")
        )
        .one(conn)
        .await?;
        Ok(stamp.as_ref() == Some(&self.stamp) && self.position.max(self.baseline) >= forgotten.unwrap_or(0))
    }
}

pub struct PulledPage {
    pub page: Page,
    pub frame: Vec<u8>,
    /// False when only the cursor moves, past other people's documents.
    pub is_news: bool,
}

/// `None` if the device is up to date. `conn` must be a snapshot. A page may pass `budget` by one
/// document, and is empty if there is no budget left.
pub async fn pull(
    conn: &mut Conn,
    audience: &Audience<'_>,
    sent: Option<&str>,
    budget: usize,
) -> OpResult<Option<PulledPage>> {
    let newest = sql!(
        "SELECT position, stamp FROM document_writes WHERE app_id = $1 ORDER BY position DESC LIMIT 1",
        *audience.app
    );
    let (head, stamp): (i64, String) = newest.optional(conn).await?.unwrap_or_default();
    let start = PullCursor { audience: audience.fingerprint(), position: 0, baseline: head, head, stamp };
    let given = sent.and_then(PullCursor::parse).filter(|given| given.audience == start.audience);
    let resumed = match given {
        Some(given) if (given.position, &given.stamp) == (head, &start.stamp) => return Ok(None),
        Some(given) if given.can_resume(conn, audience.app).await? => Some(given),
        None if sent.is_none() && head == 0 => return Ok(None),
        _ => None,
    };
    let reset = resumed.is_none();
    let mut cursor = resumed.map_or(start.clone(), |given| PullCursor {
        position: given.position,
        baseline: given.baseline,
        ..start
    });

    let sizes: Vec<(i64, u64)> = audience
        .changes("SELECT position, size", &cursor)
        .value(&(PAGE_CHANGES as u64 + 1))
        .all(conn)
        .await?;
    let mut bytes = 0;
    let fits = |(_, size): &&(i64, u64)| {
        let before = bytes;
        bytes += *size as usize + CHANGE_BYTES;
        before < budget
    };
    let taken: Vec<i64> =
        sizes.iter().take(PAGE_CHANGES).take_while(fits).map(|(position, _)| *position).collect();
    let more = taken.len() < sizes.len();
    let rows: Vec<(Collection, String, Option<String>)> = match taken.len() as u64 {
        0 => Vec::new(),
        count => audience.changes("SELECT collection, key, body", &cursor).value(&count).all(conn).await?,
    };
    cursor.position = if more { taken.last().copied().unwrap_or(cursor.position) } else { head };

    let change = |(collection, key, body): (Collection, String, Option<String>)| {
        Ok(Change {
            collection,
            key,
            body: body.map(RawValue::from_string).transpose().map_err(OpError::internal)?,
        })
    };
    let frame = json::to_string(&rows.into_iter().map(change).collect::<OpResult<Vec<_>>>()?).into_bytes();
    let page = Page { digest: Digest::of(&frame), cursor: cursor.text(), reset, more };
    Ok(Some(PulledPage { page, frame, is_news: reset || !sizes.is_empty() }))
}
