//! Carries announcements between nodes, by `NOTIFY` and `LISTEN`.
//!
//! A connection that only listens cannot tell a quiet hub from a dead link. So the listener also sends a heartbeat,
//! and is replaced if that goes unanswered.

use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::{PgConnection, PgPool};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{Postgres, locks};
use crate::base::db::{BUSY_TIMEOUT, Bus, Topic};

const CHANNEL: &str = "fieldpass";
/// These two add up to well under the second in which a revocation must arrive.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(300);
const HEARTBEAT_PATIENCE: Duration = Duration::from_millis(300);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Other nodes hear it when the transaction on `conn` commits.
pub async fn notify(conn: &mut PgConnection, bus: &Bus, topics: &[Topic]) -> sqlx::Result<()> {
    if !topics.is_empty() {
        let messages: Vec<String> = topics.iter().map(|topic| bus.message_about(topic)).collect();
        let notify = sqlx::query("SELECT pg_notify($1, message) FROM unnest($2::text[]) AS message");
        notify.bind(CHANNEL).bind(messages).execute(conn).await?;
    }
    Ok(())
}

struct Listener {
    connection: PgListener,
    /// A pool of this one connection. The hub's own pool may hold others that have died in the same way.
    pool: PgPool,
}

impl Listener {
    async fn connect(options: &PgConnectOptions) -> sqlx::Result<Self> {
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        // While the server is down, the pool tries again at intervals of up to a fifth of this.
        let pool = pool.acquire_timeout(BUSY_TIMEOUT / 2).connect_lazy_with(options.clone());
        let listen = async {
            let mut connection = PgListener::connect_with(&pool).await?;
            connection.eager_reconnect(false);
            connection.listen(CHANNEL).await.map(|()| connection)
        };
        let connection = timeout(BUSY_TIMEOUT, listen).await.map_err(std::io::Error::from)??;
        Ok(Self { connection, pool })
    }

    /// Passes messages to the bus until the next heartbeat is due.
    async fn receive(&mut self, bus: &Bus) -> sqlx::Result<()> {
        let heartbeat_due = Instant::now() + HEARTBEAT_INTERVAL;
        while Instant::now() < heartbeat_due
            && let Ok(received) = timeout_at(heartbeat_due, self.connection.try_recv()).await
        {
            let message = received?.ok_or_else(|| std::io::Error::other("the connection was closed"))?;
            bus.take_message(message.payload());
        }
        Ok(())
    }

    /// If the answer is late, it starts on a new connection, and returns that if it is ready first. A server that is
    /// only busy answers first, so it is not given more work.
    async fn heartbeat(&mut self, options: &PgConnectOptions) -> sqlx::Result<Option<Self>> {
        let replacement = async {
            sleep(HEARTBEAT_PATIENCE).await;
            Self::connect(options).await
        };
        tokio::select! {
            biased;
            answer = locks::end_abandoned_transactions(&mut self.connection) => answer.map(|()| None),
            replacement = replacement => replacement.map(Some),
        }
    }
}

impl Postgres {
    /// Passes other nodes' announcements to `bus`, until it closes.
    pub async fn relay(&self, bus: &Bus) {
        let options = self.pool.connect_options();
        let mut listener = None;
        let listen = async {
            loop {
                if let Err(error) = listen_for_a_while(&mut listener, &options, bus).await {
                    tracing::warn!(%error, "not hearing other nodes; trying again");
                    if listener.take().is_none() {
                        sleep(RETRY_INTERVAL).await;
                    }
                }
            }
        };
        tokio::select! { () = listen => {}, () = bus.closed() => {} }
        if let Some(Listener { connection, pool }) = listener {
            drop(connection);
            // If the link is dead, there is nobody to take leave of.
            let _ = timeout(CLOSE_TIMEOUT, pool.close()).await;
        }
    }
}

/// One interval and one heartbeat, or else a first connection.
async fn listen_for_a_while(
    listener: &mut Option<Listener>,
    options: &PgConnectOptions,
    bus: &Bus,
) -> sqlx::Result<()> {
    let replacement = match listener {
        Some(listener) => {
            listener.receive(bus).await?;
            listener.heartbeat(options).await?
        }
        None => Some(Listener::connect(options).await?),
    };
    if replacement.is_some() {
        *listener = replacement;
        // Anything may have been announced while nobody was listening.
        bus.wake_all();
    }
    bus.note_heartbeat();
    Ok(())
}
