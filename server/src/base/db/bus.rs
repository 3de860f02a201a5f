//! Wakes requests that are waiting for news. A wake-up only says "look again", so a spare one is
//! harmless.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldpass_protocol::ids::{AppId, DeviceId, PlantId};
use fieldpass_protocol::random;
use sqlx::postgres::PgListener;
use sqlx::{PgConnection, PgPool};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

const CHANNEL: &str = "fieldpass";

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
}

impl Default for Bus {
    fn default() -> Self {
        Self(Arc::new(Shared {
            node: random::text::<9>(),
            waiters: Mutex::default(),
            closed: watch::Sender::default(),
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

    pub(super) async fn send_to_other_nodes(
        &self,
        conn: &mut PgConnection,
        topics: &HashSet<Topic>,
    ) -> sqlx::Result<()> {
        if !topics.is_empty() {
            let messages: Vec<String> =
                topics.iter().map(|topic| format!("{} {}", self.0.node, topic.0)).collect();
            let notify = sqlx::query("SELECT pg_notify($1, message) FROM unnest($2::text[]) AS message");
            notify.bind(CHANNEL).bind(messages).execute(conn).await?;
        }
        Ok(())
    }

    pub(super) async fn relay(&self, pool: &PgPool) {
        let forever = async {
            loop {
                if let Err(error) = self.listen(pool).await {
                    tracing::warn!(%error, "not hearing other nodes; trying again");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        };
        tokio::select! { () = forever => {}, () = self.closed() => {} }
    }

    async fn listen(&self, pool: &PgPool) -> sqlx::Result<()> {
        let mut listener = PgListener::connect_with(pool).await?;
        listener.listen(CHANNEL).await?;
        // Anything may have been announced while nobody was listening.
        self.wake_all();
        while let Some(message) = listener.try_recv().await? {
            if let Some((node, topic)) = message.payload().split_once(' ')
                && node != self.0.node
            {
                self.wake(&Topic(topic.into()));
            }
        }
        Ok(())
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
