//! Wakes requests that are waiting for news. A wake-up only says "look again", so a spare one is
//! harmless.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldpass_protocol::ids::{AppId, DeviceId, PlantId};
use fieldpass_protocol::random;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

/// A node that has had no heartbeat for this long may be missing announcements.
const DEAF_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Topic(String);

impl Topic {
    /// The status of a device, or of an operator on it, has changed.
    pub fn device(id: DeviceId) -> Self {
        Self(format!("device {id}"))
    }

    pub fn captures(app: &AppId) -> Self {
        Self(format!("captures {app}"))
    }

    pub fn capture_events(app: &AppId) -> Self {
        Self(format!("capture events {app}"))
    }

    pub fn revocations(app: &AppId) -> Self {
        Self(format!("revocations {app}"))
    }

    /// More of the audit log has been sealed.
    pub fn audit() -> Self {
        Self("audit".into())
    }

    /// One of an app's own requests has been decided.
    pub fn requests(app: &AppId) -> Self {
        Self(format!("requests {app}"))
    }

    pub fn journal() -> Self {
        Self("journal".into())
    }

    pub fn webhooks() -> Self {
        Self("webhooks".into())
    }

    pub fn notices() -> Self {
        Self("notices".into())
    }

    /// The documents of one plant, or those for every plant.
    pub fn documents(app: &AppId, plant: Option<&PlantId>) -> Self {
        Self(format!("documents {app} {}", plant.map_or("", PlantId::as_str)))
    }
}

#[derive(Clone)]
pub struct Bus(Arc<Shared>);

struct Shared {
    node: String,
    /// For each topic, its waiters. Each is keyed by the memory address of its `Notify`.
    waiters: Mutex<HashMap<Topic, HashMap<usize, Arc<Notify>>>>,
    closed: watch::Sender<bool>,
    /// When the link to other nodes was last known to work.
    last_heartbeat: Mutex<Instant>,
}

impl Default for Bus {
    fn default() -> Self {
        Self(Arc::new(Shared {
            node: random::text::<9>(),
            waiters: Mutex::default(),
            closed: watch::Sender::default(),
            last_heartbeat: Instant::now().into(),
        }))
    }
}

impl Bus {
    /// Subscribe first and read afterwards, or a change between the two is missed.
    pub fn subscribe(&self, topics: Vec<Topic>) -> Subscription {
        let subscription = Subscription { bus: self.clone(), topics, notify: Arc::default() };
        let mut waiters = self.waiters();
        for topic in &subscription.topics {
            waiters.entry(topic.clone()).or_default().insert(subscription.key(), subscription.notify.clone());
        }
        drop(waiters);
        subscription
    }

    /// Ends every wait, now and from now on, so that the hub can stop.
    pub fn close(&self) {
        self.0.closed.send_replace(true);
    }

    pub async fn closed(&self) {
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.0.closed.subscribe().wait_for(|closed| *closed).await;
    }

    pub fn wake_all(&self) {
        self.waiters().values().flat_map(HashMap::values).for_each(|waiter| waiter.notify_one());
    }

    pub(super) fn wake(&self, topic: &Topic) {
        self.waiters()
            .get(topic)
            .into_iter()
            .flat_map(HashMap::values)
            .for_each(|waiter| waiter.notify_one());
    }

    /// What to tell other nodes.
    pub(super) fn message_about(&self, topic: &Topic) -> String {
        format!("{} {}", self.0.node, topic.0)
    }

    pub(super) fn take_message(&self, message: &str) {
        if let Some((node, topic)) = message.split_once(' ')
            && node != self.0.node
        {
            self.wake(&Topic(topic.into()));
        }
    }

    pub(super) fn note_heartbeat(&self) {
        *self.last_heartbeat() = Instant::now();
    }

    pub(super) fn has_recent_heartbeat(&self) -> bool {
        self.last_heartbeat().elapsed() < DEAF_AFTER
    }

    fn last_heartbeat(&self) -> MutexGuard<'_, Instant> {
        self.0.last_heartbeat.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn waiters(&self) -> MutexGuard<'_, HashMap<Topic, HashMap<usize, Arc<Notify>>>> {
        self.0.waiters.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Subscription {
    bus: Bus,
    topics: Vec<Topic>,
    notify: Arc<Notify>,
}

impl Subscription {
    /// True if a topic was announced since the last call; false at the deadline or when the hub stops.
    pub async fn changed_before(&self, deadline: Instant) -> bool {
        Instant::now() < deadline
            && tokio::select! {
                () = self.notify.notified() => true,
                () = tokio::time::sleep_until(deadline) => false,
                () = self.bus.closed() => false,
            }
    }

    fn key(&self) -> usize {
        Arc::as_ptr(&self.notify).addr()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut waiters = self.bus.waiters();
        for topic in &self.topics {
            if let Some(topic_waiters) = waiters.get_mut(topic) {
                topic_waiters.remove(&self.key());
                if topic_waiters.is_empty() {
                    waiters.remove(topic);
                }
            }
        }
    }
}
