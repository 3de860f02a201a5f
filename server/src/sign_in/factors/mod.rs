//! The second factors that the hub owns.
//!
//! They hang on a *ring*, which is the account's and serves all its memberships. IT cannot touch it: a
//! [`recovery`] gives their own membership a new ring, and leaves the others as they were.

pub mod backup_codes;
pub mod code;
pub mod passkeys;
pub mod phone;
pub mod proving;
pub mod recovery;
pub mod totp;

use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::words;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::access::effective;
use crate::base::db::{Conn, DbResult, Tx, hub_id, record, sql, word_column};
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::journal::Revoked;
use crate::sign_in::accounts::credentials::Credentials;
use crate::sign_in::accounts::{IF_NOT_YOU, News};

const MOST: usize = 10;

hub_id!(FactorId, "a factor's id");

words! {
    pub enum FactorKind {
        Passkey = "passkey",
        Totp = "totp",
        Backup = "backup_code",
        Phone = "phone",
    }
}
word_column!(FactorKind);

impl FactorKind {
    pub fn stands_alone(self) -> bool {
        matches!(self, Self::Passkey | Self::Totp)
    }

    /// RFC 8176. A passkey is not attested, so nothing shows that it is in hardware.
    pub fn amr(self) -> &'static str {
        match self {
            Self::Passkey => "swk",
            Self::Totp | Self::Backup => "otp",
            Self::Phone => "sms",
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Passkey => "Passkey",
            Self::Totp => "Authenticator app",
            Self::Backup => "Backup code",
            Self::Phone => "Phone number",
        }
    }
}

record! {
    pub struct Factor {
        pub id: FactorId,
        pub kind: FactorKind,
        pub label: String,
        sealed: Vec<u8>,
        pub created_at: Timestamp,
        pub used_at: Option<Timestamp>,
    }
}

impl Factor {
    fn secret(&self, hub: &Hub) -> Outcome<Vec<u8>> {
        hub.keys
            .master
            .open(&place(self.id), &self.sealed)
            .map_err(|_| Problem::internal("a factor cannot be unsealed"))
    }
}

fn place(id: FactorId) -> String {
    format!("factor {id}")
}

/// That a factor of this kind on this ring was shown.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proof {
    pub ring: String,
    pub kind: FactorKind,
    pub at: Timestamp,
}

pub struct NewFactor {
    pub kind: FactorKind,
    pub label: String,
    secret: Vec<u8>,
    last_step: u64,
}

/// Oldest first.
pub async fn of_ring(conn: &mut Conn, ring: &str) -> DbResult<Vec<Factor>> {
    sql!("SELECT * FROM factors WHERE ring = $1 ORDER BY created_at, id", ring.to_owned()).all(conn).await
}

async fn insert(hub: &Hub, tx: &mut Tx, ring: &str, new: &NewFactor) -> DbResult<()> {
    let (id, now) = (FactorId::generate(hub.now()), hub.now());
    sql!(
        "INSERT INTO factors (id, ring, kind, label, sealed, last_step, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7)",
        id, ring.to_owned(), new.kind, new.label, hub.keys.master.seal(&place(id), &new.secret), new.last_step, now
    )
    .run(tx)
    .await
    .map(drop)
}

/// `tx` must be exclusive.
async fn delete<'a>(hub: &Hub, tx: &mut Tx, factors: impl IntoIterator<Item = &'a Factor>) -> Outcome<u64> {
    let ids: Vec<FactorId> = factors.into_iter().map(|factor| factor.id).collect();
    let deleted = sql!("DELETE FROM factors WHERE id").within(&ids).run(tx).await?;
    let lines: Vec<Revoked> = ids.into_iter().map(Revoked::Factor).collect();
    hub.journal.record(tx, &lines, hub.now()).await.map(|()| deleted)
}

pub async fn remove_again(tx: &mut Tx, id: FactorId) -> DbResult<bool> {
    Ok(sql!("DELETE FROM factors WHERE id = $1", id).run(tx).await? == 1)
}

async fn announce(
    hub: &Hub,
    tx: &mut Tx,
    credentials: &Credentials,
    event: Event,
    kind: FactorKind,
    origin: &Origin,
) -> DbResult<()> {
    let what = match (event, kind) {
        (_, FactorKind::Backup) => "New backup codes were made for your account".into(),
        (Event::FactorAdded, _) => {
            format!("A second factor was added to your account: {}", kind.title().to_lowercase())
        }
        _ => format!("A second factor was removed from your account: {}", kind.title().to_lowercase()),
    };
    let (words, audience) =
        (Some((what.clone(), format!("{what}. {IF_NOT_YOU}"))), credentials.audience(tx).await?);
    News { event, details: json!({ "kind": kind }), words }.spread(tx, &audience, origin, hub.now()).await
}

/// With a person's first come their backup codes. `credentials` must have been read in `tx`, which must be exclusive.
pub async fn add(
    hub: &Hub,
    tx: &mut Tx,
    credentials: &Credentials,
    new: &NewFactor,
    origin: &Origin,
) -> Outcome<Option<Vec<code::Code>>> {
    if new.kind.stands_alone()
        && credentials.factors.iter().filter(|factor| factor.kind.stands_alone()).count() >= MOST
    {
        return Err(Problem::conflict(format!("You have {MOST} second factors. Remove one first.")));
    }
    insert(hub, tx, credentials.ring(), new).await?;
    announce(hub, tx, credentials, Event::FactorAdded, new.kind, origin).await?;
    if new.kind == FactorKind::Phone {
        delete(hub, tx, Vec::from_iter(credentials.of_kind(FactorKind::Phone))).await?;
    } else if !credentials.has_a_factor() {
        return backup_codes::issue(hub, tx, credentials).await.map(Some);
    }
    Ok(None)
}

/// `credentials` must have been read in `tx`, which must be exclusive.
pub async fn remove(
    hub: &Hub,
    tx: &mut Tx,
    credentials: &Credentials,
    id: FactorId,
    origin: &Origin,
) -> Outcome<()> {
    let factor = credentials
        .factors
        .iter()
        .find(|factor| factor.id == id)
        .ok_or_else(|| Problem::not_found("factor of yours"))?;
    let is_last = factor.kind.stands_alone()
        && !credentials.factors.iter().any(|other| other.kind.stands_alone() && other.id != id);
    if is_last {
        for (user, security) in credentials.account.joined(tx).await? {
            let grants = effective::of(tx, &user, None, hub.now()).await?;
            let is_local_admin =
                credentials.password.is_some() && grants.iter().any(|grant| grant.hub_role().is_some());
            if is_local_admin || security.factor_due(&user, &user.provider_id, &grants, true).is_some() {
                return Err(Problem::conflict(
                    "An organisation of yours requires a second factor. Add another before you remove this one.",
                ));
            }
        }
    }
    announce(hub, tx, credentials, Event::FactorRemoved, factor.kind, origin).await?;
    let going: Vec<&Factor> =
        credentials.of_kind(FactorKind::Backup).filter(|_| is_last).chain([factor]).collect();
    delete(hub, tx, going).await.map(drop)
}
