//! What the agents acknowledged and what was revoked, kept apart from the product, and the checks
//! against what the hub ended up with.

use std::collections::{BTreeMap, BTreeSet};

use fieldpass_agent_core::CaptureState;
use fieldpass_protocol::encoding::Digest;
use serde_json::Value;

use super::{Handset, Totals};
use crate::IT;
use crate::client::Site;
use crate::http::{column, text};

struct Acknowledged {
    /// Its place among all acknowledgements.
    order: usize,
    phone: usize,
    device: String,
    author: String,
    payload: String,
    photo: Option<Digest>,
    /// A rolled-back disk took the last copy that could be sent.
    is_written_off: bool,
}

/// A device or an operator whose access has ended.
struct CutOff {
    event: usize,
    /// What had been delivered by then.
    delivered: BTreeSet<String>,
}

#[derive(Default)]
pub struct Ledger {
    captures: BTreeMap<String, Acknowledged>,
    /// By device id, or by email address.
    cut_off: BTreeMap<String, CutOff>,
    reviewed: BTreeSet<String>,
    /// For each phone, the reasons for holding that something has given cause for.
    causes: BTreeSet<(usize, &'static str)>,
    rolled_back: BTreeSet<usize>,
}

async fn undelivered(hub: &Site) -> Vec<Value> {
    let mut items = Vec::new();
    for status in ["held", "discarded", "incomplete"] {
        items.extend(hub.list(IT, &format!("/quarantine?status={status}")).await);
    }
    items
}

impl Ledger {
    pub fn acknowledged(
        &mut self,
        id: String,
        phone: usize,
        device: &str,
        author: &str,
        payload: String,
        photo: Option<&[u8]>,
    ) {
        let (order, photo) = (self.captures.len(), photo.map(Digest::of));
        let capture = Acknowledged {
            order,
            phone,
            device: device.into(),
            author: author.into(),
            payload,
            photo,
            is_written_off: false,
        };
        assert!(self.captures.insert(id, capture).is_none(), "two captures were given one id");
    }

    pub async fn cut_off(&mut self, hub: &Site, who: &str, event: usize) {
        let delivered = column(&hub.feed().await, "/id").into_iter().collect();
        self.cut_off.insert(who.into(), CutOff { event, delivered });
    }

    pub async fn forgotten(&mut self, hub: &Site, device: &str, event: usize) {
        if !self.is_revoked(device) {
            self.cut_off(hub, device, event).await;
        }
    }

    pub fn is_revoked(&self, device: &str) -> bool {
        self.cut_off.contains_key(device)
    }

    pub fn reviewed(&mut self, id: String) {
        self.reviewed.insert(id);
    }

    pub fn may_hold(&mut self, reason: &'static str, phone: usize) {
        self.causes.insert((phone, reason));
    }

    pub fn rolled_back(&mut self, phone: usize) {
        self.rolled_back.insert(phone);
        ["forked_chain", "broken_chain", "attachment_lost"]
            .into_iter()
            .for_each(|reason| self.may_hold(reason, phone));
    }

    /// After a disk has gone back in time: writes off those of `which` that neither side can supply.
    pub async fn write_off(&mut self, hub: &Site, handsets: &[Handset], which: impl Fn(&str) -> bool) {
        let mut surviving: BTreeSet<String> =
            column(&[hub.feed().await, undelivered(hub).await].concat(), "/id").into_iter().collect();
        for handset in handsets {
            surviving
                .extend(handset.phone.captures(usize::MAX).unwrap().iter().map(|entry| entry.id.to_string()));
        }
        let lost = self.captures.iter_mut().filter(|(id, _)| which(id) && !surviving.contains(*id));
        lost.for_each(|(_, capture)| capture.is_written_off = true);
    }

    /// Nothing published after someone was cut off may reach them.
    pub fn check_read(&self, device: &str, operator: &str, published: usize) {
        for who in [device, operator] {
            assert!(
                self.cut_off.get(who).is_none_or(|cut| published < cut.event),
                "{who} got a document after being cut off"
            );
        }
    }

    pub async fn audit(&self, hub: &Site, handsets: &[Handset]) -> Totals {
        let (feed, undelivered) = (hub.feed().await, undelivered(hub).await);
        let mut found = BTreeSet::new();
        for item in feed.iter().chain(&undelivered) {
            let id = text(&item["id"]);
            let capture = self
                .captures
                .get(&id)
                .unwrap_or_else(|| panic!("the hub has a capture that nobody made: {item}"));
            assert!(found.insert(id), "a capture arrived twice: {item}");
            assert_eq!(
                (item["payload"].to_string(), text(&item["device_id"])),
                (capture.payload.clone(), capture.device.clone())
            );
            assert_eq!(item["operator"]["email"], capture.author, "a capture arrived as someone else's");
            self.check_outcome(hub, item, capture).await;
        }
        // Work that is sealed for an enrolment which the hub has forgotten stays on its phone.
        let entries = handsets.iter().flat_map(|handset| handset.phone.captures(usize::MAX).unwrap());
        let stranded: BTreeSet<String> = entries
            .filter(|entry| entry.state == CaptureState::Stranded)
            .map(|entry| entry.id.to_string())
            .collect();
        let missing: Vec<_> = self.captures.iter().filter(|(id, _)| !found.contains(*id)).collect();
        for (id, capture) in &missing {
            let is_stranded =
                stranded.contains(*id) && self.causes.contains(&(capture.phone, "device_forgotten"));
            assert!(
                capture.is_written_off || is_stranded,
                "capture {id} of phone {} was lost",
                capture.phone
            );
        }
        self.check_order(&feed);
        Totals {
            events: 0,
            captures: self.captures.len(),
            delivered: feed.len(),
            held: undelivered.len(),
            destroyed: missing.len(),
            revocations: self.cut_off.len(),
        }
    }

    async fn check_outcome(&self, hub: &Site, item: &Value, capture: &Acknowledged) {
        let (id, status) = (text(&item["id"]), text(&item["status"]));
        if let Some(reason) = item["reason"].as_str() {
            let is_authors = reason.starts_with("author_") && self.cut_off.contains_key(&capture.author);
            let has_cause = is_authors || self.causes.iter().any(|cause| *cause == (capture.phone, reason));
            assert!(has_cause, "a capture was held for no cause: {item}");
        }
        // Its phone is wiped or has other keys, and the hub lost the file in a restore.
        let is_orphaned = self.causes.contains(&(capture.phone, "attachment_lost"));
        assert!(status != "incomplete" || is_orphaned, "a capture never became whole: {item}");
        if status != "delivered" || self.reviewed.contains(&id) {
            return;
        }
        for who in [&capture.device, &capture.author] {
            let cut = self.cut_off.get(who);
            assert!(
                cut.is_none_or(|cut| cut.delivered.contains(&id)),
                "delivered unreviewed after {who} was cut off: {item}"
            );
        }
        if let Some(photo) = capture.photo.filter(|_| item["seq"].as_u64().unwrap() % 8 == 1) {
            assert_eq!(Digest::of(&hub.download(&item["attachments"][0]).await.body), photo);
        }
    }

    /// A capture with a photo waits for it, and a reviewer releases when they please. The rest keep their
    /// order, on every phone whose disk was not rolled back.
    fn check_order(&self, feed: &[Value]) {
        let mut latest = BTreeMap::new();
        for id in column(feed, "/id").iter().filter(|id| !self.reviewed.contains(*id)) {
            let capture = &self.captures[id];
            if capture.photo.is_none() && !self.rolled_back.contains(&capture.phone) {
                assert!(
                    latest.insert(&capture.device, capture.order) < Some(capture.order),
                    "capture {id} was delivered out of order"
                );
            }
        }
    }
}
