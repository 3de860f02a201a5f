//! Records: an app's delivered captures, as a plant reads, charts, exports and reviews them.
//!
//! The captures are the truth. Beside them is an index, which follows each app's feed a moment behind it, so that an
//! upload never waits for it. Whoever reads first brings the index up to date.
//!
//! A *record* is a capture together with its amendments. Each of those is a *version*.

pub mod answers;
mod blocks;
pub mod chart;
pub mod columns;
pub mod detail;
pub mod editing;
pub mod erasure;
pub mod export;
pub mod index;
pub mod list;
pub mod names;
mod packing;
pub mod readers;
pub mod reviewing;
pub mod selection;
pub mod sources;
pub mod table;
pub mod thresholds;
mod versions;
mod words;

use fieldpass_protocol::ids::{AppId, CaptureId, DeviceId, OrgId, PlantId, UserId};
use fieldpass_protocol::review::ReviewState;
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;

use crate::base::db::{Conn, DbResult, Tx, convert, record, sql, word_column};

/// One organisation's records of one app.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SetId(pub i64);
convert!(SetId as i64, |set| set.0, |number| Some(SetId(number)));

impl SetId {
    /// With no records yet, it is one that matches nothing.
    async fn of(conn: &mut Conn, app: &AppId, org: OrgId) -> DbResult<Self> {
        let found = sql!("SELECT id FROM record_sets WHERE app_id = $1 AND org_id = $2", *app, org);
        Ok(found.optional(conn).await?.map_or_else(Self::default, |(set,)| set))
    }

    async fn get_or_insert(tx: &mut Tx, app: &AppId, org: OrgId) -> DbResult<Self> {
        let found = Self::of(tx, app, org).await?;
        if found != Self::default() {
            return Ok(found);
        }
        let set = Self(tx.take_positions("record sets", 1).await?);
        sql!("INSERT INTO record_sets (id, app_id, org_id) VALUES ($1, $2, $3)", set, *app, org)
            .run(tx)
            .await?;
        Ok(set)
    }
}

/// Keeps other writers from the app's records until `tx` ends.
async fn lock(tx: &mut Tx, app: &AppId) -> DbResult<()> {
    tx.lock(&format!("records {app}")).await
}

fieldpass_protocol::words! {
    #[derive(JsonSchema)]
    pub enum VersionState {
        /// Lists, charts and exports show it.
        Current = "current",
        /// A later version replaces it.
        Amended = "amended",
        /// It withdraws the version before it, and nothing replaces it.
        Withdrawal = "withdrawal",
        /// It was one of two corrections, and a reviewer chose the other.
        SetAside = "set_aside",
    }
}
word_column!(VersionState);

record! {
    /// A version in the index. An amendment has the operator, device and time of the first version.
    #[derive(Clone)]
    pub struct RecordRow {
        pub set_id: SetId,
        /// In the app's feed.
        pub position: i64,
        pub id: CaptureId,
        pub kind: String,
        /// The form's key, or else the capture's kind.
        pub form: String,
        pub plant_id: PlantId,
        pub operator_id: Option<UserId>,
        pub device_id: DeviceId,
        pub captured_at: Timestamp,
        pub size: u64,
        pub amends: Option<CaptureId>,
        /// The same for all versions of a record. `None` while there is only one.
        family: Option<i64>,
        pub state: VersionState,
        /// Another correction of the same record is waiting beside this one for a reviewer.
        pub has_rival: bool,
        pub review: Option<ReviewState>,
    }
}

impl RecordRow {
    async fn find(conn: &mut Conn, id: CaptureId) -> DbResult<Option<Self>> {
        sql!("SELECT * FROM records WHERE id = $1", id).optional(conn).await
    }
}
