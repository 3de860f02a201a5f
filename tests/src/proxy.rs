//! A TCP relay on loopback that counts bytes, and can break each connection after so many.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[derive(Default)]
pub struct Wire {
    /// Bytes relayed towards the hub.
    pub up: AtomicUsize,
    pub down: AtomicUsize,
    pub breaks: AtomicUsize,
    /// Each connection is broken once it has carried this much towards the hub. Zero is never.
    pub breaks_after: AtomicUsize,
    /// The hub is not told of a break, as when a phone loses its signal.
    pub breaks_silently: AtomicBool,
}

pub struct Proxy {
    listener: Option<TcpListener>,
    pub url: String,
    pub wire: Arc<Wire>,
}

impl Proxy {
    pub async fn bind() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            listener: Some(listener),
            wire: Arc::default(),
        }
    }

    pub fn relay_to(&mut self, hub: SocketAddr) {
        let (listener, wire) = (self.listener.take().unwrap(), self.wire.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, hub, wire.clone()));
            }
        });
    }
}

async fn relay(mut client: TcpStream, hub: SocketAddr, wire: Arc<Wire>) -> std::io::Result<()> {
    let mut hub = TcpStream::connect(hub).await?;
    client.set_nodelay(true).and(hub.set_nodelay(true))?;
    let (mut up, mut down, mut carried) = (vec![0; 16 * 1024], vec![0; 16 * 1024], 0);
    loop {
        tokio::select! {
            read = client.read(&mut up) => {
                let (read, limit) = (read?, wire.breaks_after.load(Ordering::SeqCst));
                let passed = if limit == 0 { read } else { read.min(limit.saturating_sub(carried)) };
                hub.write_all(&up[..passed]).await?;
                wire.up.fetch_add(passed, Ordering::SeqCst);
                carried += passed;
                if passed < read || read == 0 {
                    wire.breaks.fetch_add(usize::from(read > 0), Ordering::SeqCst);
                    drop(client);
                    if wire.breaks_silently.load(Ordering::SeqCst) {
                        tokio::io::copy(&mut hub, &mut tokio::io::sink()).await?;
                    }
                    return Ok(());
                }
            }
            read = hub.read(&mut down) => match read? {
                0 => return Ok(()),
                read => {
                    wire.down.fetch_add(read, Ordering::SeqCst);
                    client.write_all(&down[..read]).await?;
                }
            },
        }
    }
}
