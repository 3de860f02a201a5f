//! The names of the people and phones that records mention.

use std::collections::{HashMap, HashSet};

use fieldpass_protocol::ids::{DeviceId, UserId};

use crate::base::db::{Conn, DbResult, IDS_AT_ONCE, sql};
use crate::field::captures::stored::StoredCapture;

/// It remembers those that it has looked up.
#[derive(Default)]
pub struct RecordNames {
    /// Each name and address. `None` for someone whom a restored hub does not know.
    people: HashMap<UserId, Option<(String, String)>>,
    phones: HashMap<DeviceId, Option<String>>,
}

impl RecordNames {
    pub async fn look_up(
        &mut self,
        conn: &mut Conn,
        people: HashSet<UserId>,
        phones: HashSet<DeviceId>,
    ) -> DbResult<()> {
        let people: Vec<UserId> = people.into_iter().filter(|id| !self.people.contains_key(id)).collect();
        self.people.extend(people.iter().map(|id| (*id, None)));
        for ids in people.chunks(IDS_AT_ONCE) {
            let found =
                sql!("SELECT id, name, email FROM current_users WHERE id").within(ids).all(conn).await?;
            self.people.extend(found.into_iter().map(|(id, name, email)| (id, Some((name, email)))));
        }
        let phones: Vec<DeviceId> = phones.into_iter().filter(|id| !self.phones.contains_key(id)).collect();
        self.phones.extend(phones.iter().map(|id| (*id, None)));
        for ids in phones.chunks(IDS_AT_ONCE) {
            let found = sql!("SELECT id, label FROM devices WHERE id").within(ids).all(conn).await?;
            self.phones.extend(found.into_iter().map(|(id, label)| (id, Some(label))));
        }
        Ok(())
    }

    /// Looks up whoever made these captures, and on which phones.
    pub async fn add_makers(&mut self, conn: &mut Conn, captures: &[&StoredCapture]) -> DbResult<()> {
        let people = captures.iter().filter_map(|capture| capture.operator_id).collect();
        self.look_up(conn, people, captures.iter().map(|capture| capture.device_id).collect()).await
    }

    pub fn person(&self, id: Option<UserId>) -> Option<&str> {
        self.people.get(&id?)?.as_ref().map(|(name, _)| name.as_str())
    }

    pub fn address(&self, id: Option<UserId>) -> Option<&str> {
        self.people.get(&id?)?.as_ref().map(|(_, address)| address.as_str())
    }

    pub fn phone(&self, id: DeviceId) -> Option<&str> {
        self.phones.get(&id)?.as_deref()
    }

    /// The author's name, or else the address that the capture came with.
    pub fn author<'a>(&'a self, capture: &'a StoredCapture) -> &'a str {
        self.person(capture.operator_id).or(capture.operator_email.as_deref()).unwrap_or("Not known")
    }
}
