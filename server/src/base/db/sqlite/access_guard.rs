//! Makes SQLite refuse a write to the access tables, unless the transaction is exclusive.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};

use crate::base::db::ACCESS_TABLES;

#[derive(Default)]
pub struct AccessGuard {
    is_exclusive: AtomicBool,
    /// A write to an access table is among the connection's prepared statements.
    has_prepared_a_write: AtomicBool,
}

impl AccessGuard {
    pub fn install(connection: &mut Connection) -> rusqlite::Result<Arc<Self>> {
        let guard = Arc::<Self>::default();
        let installed = guard.clone();
        connection.authorizer(Some(move |context: AuthContext<'_>| installed.authorize(context.action)))?;
        Ok(guard)
    }

    /// Call it as each transaction begins.
    pub fn set_exclusive(&self, connection: &Connection, is_exclusive: bool) {
        self.is_exclusive.store(is_exclusive, Ordering::Relaxed);
        // SQLite calls the authorizer only when it prepares a statement. A cached write that was allowed earlier
        // must therefore be prepared again.
        if !is_exclusive && self.has_prepared_a_write.swap(false, Ordering::Relaxed) {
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
        if !ACCESS_TABLES.contains(&table_name) {
            return Authorization::Allow;
        }
        if !self.is_exclusive.load(Ordering::Relaxed) {
            tracing::error!(table_name, "only an exclusive transaction may write this table");
            return Authorization::Deny;
        }
        self.has_prepared_a_write.store(true, Ordering::Relaxed);
        Authorization::Allow
    }
}
