//! A relay on loopback between a node and PostgreSQL, whose connections can die with no word to either end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use url::Url;

#[derive(Default)]
pub struct LinkState {
    /// No connection carries anything.
    pub is_dead: AtomicBool,
    /// How many connections have sent `LISTEN`.
    pub listeners: AtomicUsize,
    /// This many of those carry nothing more, counting from the first.
    pub dead_listeners: AtomicUsize,
    /// How many connections the server has ended at another session's request.
    pub terminated: AtomicUsize,
}

pub struct DatabaseLink {
    pub url: String,
    pub state: Arc<LinkState>,
}

impl DatabaseLink {
    pub async fn to(database_url: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut url = Url::parse(database_url).unwrap();
        let server_port = url.port().unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        let state = Arc::<LinkState>::default();
        let shared = state.clone();
        tokio::spawn(async move {
            while let Ok((node, _)) = listener.accept().await {
                tokio::spawn(relay(node, server_port, shared.clone()));
            }
        });
        Self { url: url.into(), state }
    }
}

fn holds(bytes: &[u8], needle: &str) -> bool {
    bytes.windows(needle.len()).any(|window| window == needle.as_bytes())
}

async fn relay(mut node: TcpStream, server_port: u16, state: Arc<LinkState>) -> std::io::Result<()> {
    /// The SQLSTATE `admin_shutdown`, as the field of an error message.
    const TERMINATED: &str = "C57P01\0";
    let mut server = TcpStream::connect(("127.0.0.1", server_port)).await?;
    node.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut up, mut down) = (vec![0; 16 * 1024], vec![0; 16 * 1024]);
    let mut listener_number = None;
    let is_dead = |listener_number: Option<usize>| {
        state.is_dead.load(Ordering::SeqCst)
            || listener_number.is_some_and(|number| number < state.dead_listeners.load(Ordering::SeqCst))
    };
    loop {
        tokio::select! {
            read = node.read(&mut up) => {
                let bytes = &up[..read?];
                if listener_number.is_none() && holds(bytes, "LISTEN") {
                    listener_number = Some(state.listeners.fetch_add(1, Ordering::SeqCst));
                }
                match (bytes.is_empty(), is_dead(listener_number)) {
                    (true, false) => return Ok(()),
                    (true, true) => return tokio::io::copy(&mut server, &mut tokio::io::sink()).await.map(drop),
                    (false, false) => server.write_all(bytes).await?,
                    (false, true) => {}
                }
            }
            read = server.read(&mut down) => {
                let bytes = &down[..read?];
                state.terminated.fetch_add(usize::from(holds(bytes, TERMINATED)), Ordering::SeqCst);
                match (bytes.is_empty(), is_dead(listener_number)) {
                    (true, false) => return Ok(()),
                    (true, true) => return tokio::io::copy(&mut node, &mut tokio::io::sink()).await.map(drop),
                    (false, false) => node.write_all(bytes).await?,
                    (false, true) => {}
                }
            }
        }
    }
}
