//! Addresses that an organisation supplies for the hub to call, such as an app's back-channel logout address.
//!
//! The first organisation runs the hub, and may name any address. Another may be a stranger's, so it must not reach
//! the hub's own network. Check such an address with [`must_be_callable`] when it is saved, and call it within its
//! [`reach`].

use fieldpass_protocol::ids::OrgId;
use url::Url;

use crate::base::db::{Conn, DbResult};
use crate::base::outbound::Reach;
use crate::platform::audit;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;

const URL_BYTES: usize = 2000;

/// `supplier` is the organisation that chose the address, which may not be the one that the call is about.
pub async fn reach(conn: &mut Conn, supplier: OrgId) -> DbResult<Reach> {
    let is_first = audit::first_org(conn).await? == Some(supplier);
    Ok(if is_first { Reach::Anywhere } else { Reach::Guarded })
}

/// Tells an admin at once of an address that calls would be refused to. It waits for DNS, so call it outside a
/// transaction. It protects nothing: each call is checked as it connects.
pub async fn must_be_callable(platform: &Platform, supplier: OrgId, field: &str, url: &Url) -> OpResult<()> {
    if reach(&mut platform.db.read(), supplier).await? == Reach::Anywhere {
        return Ok(());
    }
    platform.outbound.preview(url).await.map_err(|refusal| OpError::invalid(format!("{field}: {refusal}.")))
}

/// Refuses an address that the hub would never call, whoever supplied it.
pub fn must_be_secure(field: &str, url: &Url) -> OpResult<()> {
    let fault = if !fieldpass_protocol::address::is_secure(url) {
        "it must start with https://".into()
    } else if !url.username().is_empty() || url.password().is_some() || url.fragment().is_some() {
        "it must have no user name, password or fragment".into()
    } else if url.as_str().len() > URL_BYTES {
        format!("it must be at most {URL_BYTES} characters")
    } else {
        return Ok(());
    };
    Err(OpError::invalid(format!("{field}: {fault}.")))
}
