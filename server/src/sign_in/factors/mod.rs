//! The second factors that the hub itself checks.
//!
//! A person's factors form a *factor set*, which belongs to their account and is shared by all their
//! organisations. IT cannot change it. A [`recovery`] gives the membership in IT's own organisation a
//! separate set, and leaves the other memberships as they were. In the database a set's id is the column
//! `ring`.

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

use self::code::DigitCode;
use crate::access::effective;
use crate::access::grants::Grant;
use crate::base::db::{Conn, DbResult, ExclusiveTx, Tx, record, sql, word_column};
use crate::platform::audit::Event;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::FactorId;
use crate::platform::journal::Revoked;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;
use crate::platform::state::Platform;
use crate::sign_in::accounts::credentials::Credentials;
use crate::sign_in::accounts::{AccountEvent, AccountNotice, IF_NOT_YOU};

const MOST_FACTORS: usize = 10;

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
    pub fn is_primary(self) -> bool {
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
    /// A factor with no secret, for tests that only ask which kinds a person has.
    #[cfg(test)]
    pub fn stub(kind: FactorKind) -> Self {
        let created_at = Timestamp::default();
        let id = FactorId::generate(created_at);
        Self { id, kind, label: String::new(), sealed: Vec::new(), created_at, used_at: None }
    }

    fn secret(&self, keys: &Keys) -> OpResult<Vec<u8>> {
        keys.master
            .open(&seal_context(self.id), &self.sealed)
            .map_err(|_| OpError::internal("a factor cannot be unsealed"))
    }
}

fn seal_context(id: FactorId) -> String {
    format!("factor {id}")
}

/// Records that the person showed a factor of this kind from this factor set.
#[derive(Clone, Serialize, Deserialize)]
pub struct FactorProof {
    #[serde(rename = "ring")]
    pub factor_set: String,
    pub kind: FactorKind,
    pub at: Timestamp,
}

pub struct NewFactor {
    pub kind: FactorKind,
    pub label: String,
    secret: Vec<u8>,
    last_step: u64,
}

/// The factors in a set, oldest first.
pub async fn of_set(conn: &mut Conn, factor_set: &str) -> DbResult<Vec<Factor>> {
    sql!("SELECT * FROM factors WHERE ring = $1 ORDER BY created_at, id", factor_set.to_owned())
        .all(conn)
        .await
}

async fn insert(platform: &Platform, tx: &mut Tx, factor_set: &str, new: &NewFactor) -> DbResult<()> {
    let id = FactorId::generate(platform.now());
    let now = platform.now();
    sql!(
        "INSERT INTO factors (id, ring, kind, label, sealed, last_step, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7)",
        id, factor_set.to_owned(), new.kind, new.label, platform.keys.master.seal(&seal_context(id), &new.secret), new.last_step, now
    )
    .run(tx)
    .await
    .map(drop)
}

async fn delete<'a>(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    factors: impl IntoIterator<Item = &'a Factor>,
) -> OpResult<u64> {
    let ids: Vec<FactorId> = factors.into_iter().map(|factor| factor.id).collect();
    let deleted = sql!("DELETE FROM factors WHERE id").within(&ids).run(tx).await?;
    let revoked: Vec<Revoked> = ids.into_iter().map(Revoked::Factor).collect();
    platform.journal.record(tx, &revoked, platform.now()).await.map(|()| deleted)
}

pub async fn replay_removal(tx: &mut ExclusiveTx, id: FactorId) -> DbResult<bool> {
    Ok(sql!("DELETE FROM factors WHERE id = $1", id).run(tx).await? == 1)
}

async fn announce(
    platform: &Platform,
    tx: &mut Tx,
    credentials: &Credentials,
    event: Event,
    kind: FactorKind,
    origin: &Origin,
) -> DbResult<()> {
    let title = match (event, kind) {
        (_, FactorKind::Backup) => "New backup codes were made for your account".into(),
        (Event::FactorAdded, _) => {
            format!("A second factor was added to your account: {}", kind.title().to_lowercase())
        }
        _ => format!("A second factor was removed from your account: {}", kind.title().to_lowercase()),
    };
    let body = format!("{title}. {IF_NOT_YOU}");
    let notice = Some(AccountNotice { title, body });
    let audience = credentials.audience(tx).await?;
    AccountEvent { event, details: json!({ "kind": kind }), notice }
        .record_for(tx, &audience, origin, platform.now())
        .await
}

/// Adds a factor. For a person's first one, it also returns their new backup codes. `credentials` must have
/// been read in `tx`.
pub async fn add(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    credentials: &Credentials,
    new: &NewFactor,
    origin: &Origin,
) -> OpResult<Option<Vec<DigitCode>>> {
    if new.kind.is_primary()
        && credentials.factors.iter().filter(|factor| factor.kind.is_primary()).count() >= MOST_FACTORS
    {
        return Err(OpError::conflict(format!("You have {MOST_FACTORS} second factors. Remove one first.")));
    }
    insert(platform, tx, credentials.factor_set(), new).await?;
    announce(platform, tx, credentials, Event::FactorAdded, new.kind, origin).await?;
    if new.kind == FactorKind::Phone {
        delete(platform, tx, Vec::from_iter(credentials.of_kind(FactorKind::Phone))).await?;
    } else if !credentials.has_a_factor() {
        return backup_codes::issue(platform, tx, credentials).await.map(Some);
    }
    Ok(None)
}

/// `credentials` must have been read in `tx`.
pub async fn remove(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    credentials: &Credentials,
    id: FactorId,
    origin: &Origin,
) -> OpResult<()> {
    let factor = credentials
        .factors
        .iter()
        .find(|factor| factor.id == id)
        .ok_or_else(|| OpError::not_found("factor of yours"))?;
    let is_last = factor.kind.is_primary()
        && !credentials.factors.iter().any(|other| other.kind.is_primary() && other.id != id);
    if is_last {
        for (user, security) in credentials.account.joined(tx).await? {
            let grants = effective::of(tx, &user, None, platform.now()).await?;
            let is_local_admin =
                credentials.password.is_some() && grants.iter().any(|grant| grant.hub_role().is_some());
            if is_local_admin
                || security
                    .factor_due(&user, &user.provider_id, grants.iter().map(Grant::app_and_role), true)
                    .is_some()
            {
                return Err(OpError::conflict(
                    "An organisation of yours requires a second factor. Add another before you remove this one.",
                ));
            }
        }
    }
    announce(platform, tx, credentials, Event::FactorRemoved, factor.kind, origin).await?;
    let removed: Vec<&Factor> =
        credentials.of_kind(FactorKind::Backup).filter(|_| is_last).chain([factor]).collect();
    delete(platform, tx, removed).await.map(drop)
}
