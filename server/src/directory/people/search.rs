//! Finds people by part of a name or an address.

use fieldpass_protocol::ids::{OrgId, UserId};

use crate::base::db::{Conn, Sql, sql};
use crate::base::text::{Name, containing};
use crate::platform::error::OpResult;

const FEW_MATCHES: u32 = 1024;

/// Narrows a query on `users` to those with `q` in their name or address.
pub fn matching(query: Sql, q: &Name) -> Sql {
    let pattern = containing(q.as_str());
    query
        .push(" AND (email_key LIKE ")
        .value(&pattern)
        .push(" ESCAPE '!' OR name_key LIKE ")
        .value(&pattern)
        .push(" ESCAPE '!')")
}

/// Who a search matches, for narrowing a list of other things that have a `user_id`.
pub enum Matches<'a> {
    Few(Vec<UserId>),
    /// Too many to list. Testing each row in turn then fills a page quickly.
    Many(&'a Name),
}

impl<'a> Matches<'a> {
    pub async fn of(conn: &mut Conn, org: OrgId, q: &'a Name) -> OpResult<Self> {
        let query = matching(sql!("SELECT id FROM current_users WHERE org_id = $1", org), q)
            .push(" LIMIT ")
            .value(&FEW_MATCHES);
        let ids: Vec<UserId> = query.all(conn).await?.into_iter().map(|(id,)| id).collect();
        Ok(if ids.len() < FEW_MATCHES as usize { Self::Few(ids) } else { Self::Many(q) })
    }

    pub fn narrow(&self, query: Sql) -> Sql {
        match self {
            Self::Few(ids) => query.push(" AND user_id").within(ids),
            Self::Many(q) => matching(
                query.push(" AND (SELECT COUNT(*) FROM current_users found WHERE found.id = user_id"),
                q,
            )
            .push(") > 0"),
        }
    }
}
