//! Backup codes: ten codes that each work once, for when the usual factor is not at hand.

use super::code::DigitCode;
use super::{Factor, FactorKind, NewFactor, announce, delete, insert};
use crate::base::db::ExclusiveTx;
use crate::platform::audit::Event;
use crate::platform::error::{OpError, OpResult};
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;
use crate::platform::state::Platform;
use crate::sign_in::accounts::credentials::Credentials;

const COUNT: usize = 10;
pub const DIGITS: usize = 12;

fn digest(keys: &Keys, code: &DigitCode) -> Vec<u8> {
    keys.master.keyed_digest(&format!("backup code {}", code.expose())).0.into()
}

pub(super) async fn issue(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    credentials: &Credentials,
) -> OpResult<Vec<DigitCode>> {
    let codes: Vec<DigitCode> = (0..COUNT).map(|_| DigitCode::of_digits(DIGITS)).collect();
    for code in &codes {
        let new = NewFactor {
            kind: FactorKind::Backup,
            label: String::new(),
            secret: digest(&platform.keys, code),
            last_step: 0,
        };
        insert(platform, tx, credentials.factor_set(), &new).await?;
    }
    delete(platform, tx, Vec::from_iter(credentials.of_kind(FactorKind::Backup))).await.map(|_| codes)
}

/// Issues new codes, and the earlier ones stop working. `credentials` must have been read in `tx`.
pub async fn renew(
    platform: &Platform,
    tx: &mut ExclusiveTx,
    credentials: &Credentials,
    origin: &Origin,
) -> OpResult<Vec<DigitCode>> {
    if !credentials.has_a_factor() {
        return Err(OpError::conflict("Add a passkey or an authenticator app first."));
    }
    announce(platform, tx, credentials, Event::FactorAdded, FactorKind::Backup, origin).await?;
    issue(platform, tx, credentials).await
}

pub(super) async fn spend(
    platform: &Platform,
    credentials: &Credentials,
    code: &DigitCode,
) -> OpResult<bool> {
    let digest = digest(&platform.keys, code);
    let has_this_code = |factor: &&Factor| factor.secret(&platform.keys).is_ok_and(|stored| stored == digest);
    let Some(factor) = credentials.of_kind(FactorKind::Backup).find(has_this_code) else { return Ok(false) };
    let mut tx = platform.db.begin_exclusive().await?;
    let was_there = delete(platform, &mut tx, [factor]).await? == 1;
    tx.commit().await?;
    Ok(was_there)
}
