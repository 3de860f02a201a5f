//! The health and metrics routes, for a load balancer or a supervisor.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::extract::State;
use axum::routing::get;
use fieldpass_protocol::problem::Code;

use crate::base::db::sql;
use crate::base::request;
use crate::fronts::hub::{Hub, Routes};
use crate::fronts::metrics;
use crate::platform::error::{OpError, OpResult};

const DATABASE_TIMEOUT: Duration = Duration::from_secs(3);

pub fn routes() -> Routes {
    Routes::new()
        // A restart would not bring the database back, so this does not ask it.
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics::serve))
}

/// An overloaded node is still ready: taking it out would only load the others.
async fn ready(State(hub): State<Arc<Hub>>) -> OpResult<&'static str> {
    if hub.is_stopping.load(Ordering::Relaxed) {
        return Err(OpError::new(Code::Unavailable, "This node is stopping."));
    }
    if !hub.storage.make_room() {
        return Err(OpError::new(
            Code::Unavailable,
            "This node's disk is full, so it cannot record a revocation.",
        ));
    }
    let ask_database = async {
        // Anyone may ask, so only one probe at a time skips the queue.
        let _turn = hub.readiness_probe.lock().await;
        request::make_urgent();
        sql!("SELECT COUNT(*) FROM migrations").one::<(i64,)>(&mut hub.db.read()).await
    };
    let answer = tokio::time::timeout(DATABASE_TIMEOUT, ask_database).await;
    answer.map_err(|timeout| OpError::unavailable("its database", timeout))??;
    if !hub.db.hears_other_nodes() {
        return Err(OpError::new(
            Code::Unavailable,
            "This node cannot hear of revocations that other nodes make.",
        ));
    }
    Ok("ready\n")
}
