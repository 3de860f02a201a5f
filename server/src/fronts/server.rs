//! Runs a hub until it is told to stop, then lets requests under way finish.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::net::TcpListener;

use crate::fronts::background;
use crate::fronts::connections::Connections;
use crate::fronts::hub::Hub;
use crate::fronts::router::router;
use crate::platform::audit::chain;
use crate::workflows::{notice_delivery, webhooks};

const DRAIN_TIME: Duration = Duration::from_secs(5);

pub async fn serve(hub: Arc<Hub>, listener: TcpListener, stop: impl Future<Output = ()>) {
    let connections = Connections::new(hub.descriptors);
    let accept = connections.accept(listener, &hub, router(hub.clone()));
    let stop = async {
        stop.await;
        hub.is_stopping.store(true, Ordering::Relaxed);
        tracing::info!("stopping");
        // Give a load balancer time to see that the node is not ready, before any connection is refused.
        tokio::time::sleep(hub.stop_delay).await;
    };
    let until_stopped = async {
        tokio::select! { () = accept => {}, () = background::run(&hub) => {}, () = stop => {} }
        hub.db.bus.close();
        connections.close_all().await;
    };
    let clean_stop = async {
        tokio::join!(
            until_stopped,
            hub.db.relay(),
            notice_delivery::send_until_stopped(&hub.sign_in),
            webhooks::sending::send_until_stopped(&hub.platform),
            chain::seal_until_stopped(&hub.sealer)
        );
    };
    let drain_timeout = async {
        hub.db.bus.closed().await;
        tokio::time::sleep(DRAIN_TIME).await;
        tracing::warn!("stopping with requests still under way; their senders will try again");
    };
    tokio::select! { () = clean_stop => {}, () = drain_timeout => {} }
    let close = async {
        hub.access.meter.save(&hub.db).await;
        chain::seal_and_sign(&hub.sealer).await;
        hub.db.close().await
    };
    if tokio::time::timeout(DRAIN_TIME, close).await.is_err() {
        tracing::warn!("stopping without an answer from the database");
    }
}
