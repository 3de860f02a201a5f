//! Ten codes that each work once, for when the factor is not at hand.

use super::code::Code;
use super::{Factor, FactorKind, NewFactor, announce, delete, insert};
use crate::base::db::Tx;
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::sign_in::accounts::credentials::Credentials;

const COUNT: usize = 10;
pub const DIGITS: usize = 12;

fn digest(hub: &Hub, code: &Code) -> Vec<u8> {
    hub.keys.master.keyed_digest(&format!("backup code {}", code.expose())).0.into()
}

pub(super) async fn issue(hub: &Hub, tx: &mut Tx, credentials: &Credentials) -> Outcome<Vec<Code>> {
    let codes: Vec<Code> = (0..COUNT).map(|_| Code::of_digits(DIGITS)).collect();
    for code in &codes {
        let new = NewFactor {
            kind: FactorKind::Backup,
            label: String::new(),
            secret: digest(hub, code),
            last_step: 0,
        };
        insert(hub, tx, credentials.ring(), &new).await?;
    }
    delete(hub, tx, Vec::from_iter(credentials.of_kind(FactorKind::Backup))).await.map(|_| codes)
}

/// The earlier ones stop working. `credentials` must have been read in `tx`, which must be exclusive.
pub async fn renew(hub: &Hub, tx: &mut Tx, credentials: &Credentials, origin: &Origin) -> Outcome<Vec<Code>> {
    if !credentials.has_a_factor() {
        return Err(Problem::conflict("Add a passkey or an authenticator app first."));
    }
    announce(hub, tx, credentials, Event::FactorAdded, FactorKind::Backup, origin).await?;
    issue(hub, tx, credentials).await
}

pub(super) async fn spend(hub: &Hub, credentials: &Credentials, code: &Code) -> Outcome<bool> {
    let digest = digest(hub, code);
    let is_it = |factor: &&Factor| factor.secret(hub).is_ok_and(|stored| stored == digest);
    let Some(factor) = credentials.of_kind(FactorKind::Backup).find(is_it) else { return Ok(false) };
    let mut tx = hub.db.begin_exclusive().await?;
    let was_there = delete(hub, &mut tx, [factor]).await? == 1;
    tx.commit().await?;
    Ok(was_there)
}
