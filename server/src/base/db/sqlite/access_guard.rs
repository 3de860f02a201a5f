//! Makes SQLite refuse a write to the access tables, unless the transaction is exclusive.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};

use crate::base::db::{ACCESS_TABLES, SHARED_TABLES, TxKind};

/// How much a transaction may write. Each includes those before it.
#[derive(Clone, Copy)]
enum Reach {
    OtherTables,
    OneOrganisation,
    WholeHub,
}

/// Each field holds a [`Reach`].
#[derive(Default)]
pub struct AccessGuard {
    allowed: AtomicU8,
    /// The most that any of the connection's prepared statements needs.
    prepared: AtomicU8,
}

impl AccessGuard {
    pub fn install(connection: &mut Connection) -> rusqlite::Result<Arc<Self>> {
        let guard = Arc::<Self>::default();
        let installed = guard.clone();
        connection.authorizer(Some(move |context: AuthContext<'_>| installed.authorize(context.action)))?;
        Ok(guard)
    }

    /// Call it as each transaction begins.
    pub fn begin(&self, connection: &Connection, kind: TxKind) {
        let allowed = match kind {
            TxKind::Exclusive(None) => Reach::WholeHub,
            TxKind::Exclusive(Some(_)) => Reach::OneOrganisation,
            _ => Reach::OtherTables,
        };
        self.allowed.store(allowed as u8, Ordering::Relaxed);
        // SQLite calls the authorizer only when it prepares a statement. A cached write that was allowed earlier
        // must therefore be prepared again.
        if self.prepared.load(Ordering::Relaxed) > allowed as u8 {
            self.prepared.store(Reach::OtherTables as u8, Ordering::Relaxed);
            connection.flush_prepared_statement_cache();
        }
    }

    fn authorize(&self, action: AuthAction<'_>) -> Authorization {
        let (AuthAction::Insert { table_name }
        | AuthAction::Update { table_name, .. }
        | AuthAction::Delete { table_name }) = action
        else {
            return Authorization::Allow;
        };
        let needed = if SHARED_TABLES.contains(&table_name) {
            Reach::WholeHub
        } else if ACCESS_TABLES.contains(&table_name) {
            Reach::OneOrganisation
        } else {
            Reach::OtherTables
        };
        if needed as u8 > self.allowed.load(Ordering::Relaxed) {
            tracing::error!(table_name, "this transaction is not exclusive enough to write this table");
            return Authorization::Deny;
        }
        self.prepared.fetch_max(needed as u8, Ordering::Relaxed);
        Authorization::Allow
    }
}
