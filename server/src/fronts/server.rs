//! Accepts connections until told to stop, then lets requests under way finish.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use fieldpass_protocol::limits::KIB;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tower::ServiceExt;

use crate::fronts::background;
use crate::fronts::hub::Hub;
use crate::fronts::router::router;
use crate::fronts::web::origin::Peer;
use crate::platform::audit::chain;
use crate::workflows::notice_delivery;

/// A request's line and headers: how large, and how long a connection may take to send them.
const HEAD_BYTES: usize = 64 * KIB;
const HEAD_TIME: Duration = Duration::from_secs(60);
const LINGER_TIME: Duration = Duration::from_secs(2);
const DRAIN_TIME: Duration = Duration::from_secs(5);

pub async fn serve(hub: Arc<Hub>, listener: TcpListener, stop: impl Future<Output = ()>) {
    let routes = router(hub.clone());
    // Each connection holds a receiver, so the channel closes when the last of them has ended.
    let connections = watch::Sender::new(());
    let accept = async {
        // Owned by this future, so that the socket closes with it and a load balancer is refused at once.
        let listener = listener;
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Usually the limit on open files, which passes as connections close.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let serving = serve_connection(stream, peer, routes.clone(), connections.subscribe());
            let open = hub.metrics.connections.clone();
            tokio::spawn(async move {
                open.inc();
                serving.await;
                open.dec();
            });
        }
    };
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
        connections.send_replace(());
        connections.closed().await;
    };
    let clean_stop = async {
        tokio::join!(
            until_stopped,
            hub.db.relay(),
            notice_delivery::send_until_stopped(&hub.sign_in),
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

async fn serve_connection(
    mut stream: TcpStream,
    peer: SocketAddr,
    routes: Router,
    mut stopping: watch::Receiver<()>,
) {
    // Failing to set it only costs speed.
    let _ = stream.set_nodelay(true);
    let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(Peer(peer));
        routes.clone().oneshot(request)
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_buf_size(HEAD_BYTES)
        .serve_connection(TokioIo::new(&mut stream), service);
    let ended = tokio::select! {
        ended = &mut connection => ended,
        _ = stopping.changed() => {
            std::pin::Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    drop((connection, stopping));
    if let Err(error) = ended {
        tracing::debug!(%error, "a connection broke");
    }
    // Closing while the client is still sending would reset the connection, and it would never see why it was
    // refused.
    let linger =
        async { stream.shutdown().await.and(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await) };
    let _ = tokio::time::timeout(LINGER_TIME, linger).await;
}
