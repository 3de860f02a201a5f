//! Stores the signed-in operators, each sealed under the vault key.

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::json;
use fieldpass_protocol::sync::Reason;
use rusqlite::{Connection, OptionalExtension};
use zeroize::Zeroizing;

use super::metadata::{self, PendingLogins, Shift, SignOuts};
use crate::error::Result;
use crate::operator::Operator;
use crate::vault::Vault;

/// A row that does not open is a sign-in lost to damage. Its operator signs in again.
fn open(vault: &Vault, id: &[u8], sealed: &[u8]) -> Option<Operator> {
    serde_json::from_slice(&Zeroizing::new(vault.secrets.open(id, sealed).ok()?)).ok()
}

pub fn get(conn: &Connection, vault: &Vault, id: UserId) -> Result<Option<Operator>> {
    let mut select = conn.prepare_cached("SELECT sealed FROM operators WHERE id = ?")?;
    let sealed: Option<Vec<u8>> = select.query_row([id.as_bytes()], |row| row.get(0)).optional()?;
    Ok(sealed.and_then(|sealed| open(vault, id.as_bytes(), &sealed)))
}

pub fn all(conn: &Connection, vault: &Vault) -> Result<Vec<Operator>> {
    let mut select = conn.prepare_cached("SELECT id, sealed FROM operators ORDER BY n")?;
    let rows: Vec<(Vec<u8>, Vec<u8>)> =
        select.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?;
    Ok(rows.iter().filter_map(|(id, sealed)| open(vault, id, sealed)).collect())
}

/// Changes when an operator is added or removed.
pub fn fingerprint(conn: &Connection) -> Result<Option<String>> {
    Ok(conn.prepare_cached("SELECT group_concat(hex(id)) FROM operators")?.query_row([], |row| row.get(0))?)
}

pub fn save(tx: &Connection, vault: &Vault, operator: &Operator) -> Result<()> {
    let id = operator.id();
    let sealed = vault.secrets.seal(id.as_bytes(), Zeroizing::new(json::to_string(operator)).as_bytes());
    let upsert =
        "INSERT INTO operators (id, sealed) VALUES (?1, ?2) ON CONFLICT (id) DO UPDATE SET sealed = ?2";
    tx.prepare_cached(upsert)?.execute((id.as_bytes(), sealed))?;
    Ok(())
}

/// Erases one operator's tokens, lease and documents' key, and notes that the hub must be told. Their
/// queued work stays. Nobody takes their place, so the next capture cannot go under another's name.
pub fn remove(tx: &Connection, operator: &Operator, notice: Option<Reason>) -> Result<()> {
    let id = operator.id();
    tx.execute("DELETE FROM operators WHERE id = ?", [id.as_bytes()])?;
    metadata::update(tx, |SignOuts(ended)| ended.push(operator.sid()))?;
    metadata::update(tx, |shift: &mut Shift| {
        shift.unlocked.take_if(|(unlocked, _)| *unlocked == id);
        if shift.current.take_if(|current| *current == id).is_some() {
            shift.notice = notice;
        }
    })
}

/// For a device whose sign-ins have all ended at the hub, or can never be used again.
pub fn remove_all(tx: &Connection) -> Result<()> {
    tx.execute_batch("DELETE FROM operators")?;
    metadata::remove::<PendingLogins>(tx)?;
    metadata::remove::<SignOuts>(tx)?;
    metadata::remove::<Shift>(tx)
}
