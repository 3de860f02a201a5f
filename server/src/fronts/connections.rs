//! Accepts and serves connections, within the process's file descriptors.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderValue, header};
use fieldpass_protocol::limits::KIB;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tower::ServiceExt;

use crate::base::descriptors::DescriptorBudget;
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Peer;

/// A request's line and headers: how large, and how long a connection may take to send them.
const HEAD_BYTES: usize = 64 * KIB;
const HEAD_TIME: Duration = Duration::from_secs(60);
const LINGER_TIME: Duration = Duration::from_secs(2);
/// Takes the place of both those times while connections are scarce.
const CROWDED_TIME: Duration = Duration::from_millis(250);

pub struct Connections {
    budget: DescriptorBudget,
    /// One permit for each connection that may still be opened.
    room: Arc<Semaphore>,
    /// So many are open that none is kept alive.
    is_crowded: watch::Sender<bool>,
    is_closing: watch::Sender<bool>,
}

impl Connections {
    pub fn new(budget: DescriptorBudget) -> Arc<Self> {
        let room = Semaphore::new(budget.connections).into();
        Arc::new(Self {
            budget,
            room,
            is_crowded: watch::Sender::default(),
            is_closing: watch::Sender::default(),
        })
    }

    /// It never returns. Dropping it closes the socket, so that a load balancer is refused at once.
    pub async fn accept(self: &Arc<Self>, listener: TcpListener, hub: &Hub, routes: Router) {
        while let Ok(permit) = self.room.clone().acquire_owned().await {
            let (stream, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let connections = self.clone();
            let routes = routes.clone();
            let open = hub.metrics.connections.clone();
            tokio::spawn(async move {
                open.inc();
                connections.note_crowding();
                connections.serve(stream, peer, routes).await;
                drop(permit);
                connections.note_crowding();
                open.dec();
            });
        }
    }

    /// Lets the requests under way finish, and returns when every connection has closed.
    pub async fn close_all(&self) {
        self.is_closing.send_replace(true);
        // Each connection holds a receiver while it serves.
        self.is_closing.closed().await;
    }

    fn note_crowding(&self) {
        self.is_crowded.send_if_modified(|is_crowded| {
            let open = self.budget.connections - self.room.available_permits();
            let was_crowded = std::mem::replace(is_crowded, open > self.budget.crowded);
            was_crowded != *is_crowded
        });
    }

    async fn crowded(&self) {
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.is_crowded.subscribe().wait_for(|is_crowded| *is_crowded).await;
    }

    async fn serve(&self, mut stream: TcpStream, peer: SocketAddr, routes: Router) {
        // Failing to set it only costs speed.
        let _ = stream.set_nodelay(true);
        let mut is_closing = self.is_closing.subscribe();
        let has_sent_a_request = AtomicBool::new(false);
        let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
            has_sent_a_request.store(true, Ordering::Relaxed);
            request.extensions_mut().insert(Peer(peer));
            let answer = routes.clone().oneshot(request);
            async {
                let Ok(mut response) = answer.await;
                if *self.is_crowded.borrow() {
                    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                Ok::<_, std::convert::Infallible>(response)
            }
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(HEAD_BYTES)
            .serve_connection(TokioIo::new(&mut stream), service);
        let must_close = async {
            let must_make_room = async {
                sleep(CROWDED_TIME).await;
                self.crowded().await;
            };
            tokio::select! { _ = is_closing.wait_for(|is_closing| *is_closing) => {}, () = must_make_room => {} }
        };
        let ended = tokio::select! {
            // A request that has arrived is read first.
            biased;
            ended = &mut connection => ended,
            () = must_close => {
                if !has_sent_a_request.load(Ordering::Relaxed) {
                    return;
                }
                // It closes now if it is idle, and otherwise after its answer.
                std::pin::Pin::new(&mut connection).graceful_shutdown();
                (&mut connection).await
            }
        };
        drop((connection, is_closing));
        if let Err(error) = ended {
            tracing::debug!(%error, "a connection broke");
        }
        self.linger(stream).await;
    }

    /// Closing while the client is still sending would reset the connection, and it would never see why it was
    /// refused.
    async fn linger(&self, mut stream: TcpStream) {
        let is_crowded = *self.is_crowded.borrow();
        let drain =
            async { stream.shutdown().await.and(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await) };
        let _ = timeout(if is_crowded { CROWDED_TIME } else { LINGER_TIME }, drain).await;
    }
}
