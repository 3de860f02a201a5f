//! Real TLS in front of a hub, with certificates whose dates a test chooses.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use fieldpass_agent_core::{Https, Network, Route, Sending, ServerChain, Transport};
use fieldpass_protocol::time::Timestamp;
use http::Request;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

/// A private CA.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Default for Authority {
    fn default() -> Self {
        let mut root = CertificateParams::default();
        root.distinguished_name.push(DnType::CommonName, fieldpass_protocol::random::text::<9>());
        root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap())
    }
}

impl Authority {
    pub fn root(&self) -> Vec<u8> {
        self.0.der().to_vec()
    }

    pub fn issue(&self, name: &str, validity: Range<Timestamp>) -> Arc<ServerConfig> {
        let mut server = CertificateParams::new([name.into()]).unwrap();
        server.not_before = SystemTime::from(validity.start).into();
        server.not_after = SystemTime::from(validity.end).into();
        let key = KeyPair::generate().unwrap();
        let certificate = server.signed_by(&key, &self.0).unwrap();
        #[allow(deprecated, reason = "ring is the provider that the agent uses")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.into()], PrivatePkcs8KeyDer::from(key.serialize_der()).into());
        Arc::new(config.unwrap())
    }
}

/// Ends TLS on loopback, and passes what it reads to a hub.
pub struct TlsFront {
    pub address: SocketAddr,
    config: watch::Sender<Arc<ServerConfig>>,
    read: Arc<Mutex<Vec<u8>>>,
}

impl TlsFront {
    pub async fn start(hub: SocketAddr, config: Arc<ServerConfig>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (config, configs) = watch::channel(config);
        let front = Self { address: listener.local_addr().unwrap(), config, read: Arc::default() };
        let read = front.read.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, hub, configs.clone(), read.clone()));
            }
        });
        front
    }

    /// Changes the certificate, and returns once every open connection is closed.
    pub async fn present(&self, config: Arc<ServerConfig>) {
        self.config.send_replace(config);
        // The listener has the one receiver that stays.
        crate::eventually("connections to close", async || (self.config.receiver_count() == 1).then_some(()))
            .await;
    }

    /// What clients have sent since this was last called.
    pub fn take_read(&self) -> Vec<u8> {
        std::mem::take(&mut self.read.lock().unwrap())
    }

    /// The agent's own transport, which trusts `roots` and sends every request here.
    pub fn transport(&self, roots: Vec<Vec<u8>>, network: Arc<TestNetwork>) -> impl Transport + use<> {
        let https = Https::new("test-phone/1", move || roots.clone()).following(network);
        ThroughFront { address: self.address, https }
    }
}

async fn relay(
    client: TcpStream,
    hub: SocketAddr,
    mut configs: watch::Receiver<Arc<ServerConfig>>,
    read: Arc<Mutex<Vec<u8>>>,
) -> std::io::Result<()> {
    let acceptor = TlsAcceptor::from(configs.borrow_and_update().clone());
    let serve = async {
        client.set_nodelay(true)?;
        let (mut from_client, mut to_client) = tokio::io::split(acceptor.accept(client).await?);
        let (mut from_hub, mut to_hub) = TcpStream::connect(hub).await?.into_split();
        let up = async {
            let mut buffer = vec![0; 16 * 1024];
            while let count @ 1.. = from_client.read(&mut buffer).await? {
                read.lock().unwrap().extend_from_slice(&buffer[..count]);
                to_hub.write_all(&buffer[..count]).await?;
            }
            Ok(())
        };
        tokio::select! {
            ended = up => ended,
            ended = tokio::io::copy(&mut from_hub, &mut to_client) => ended.map(drop),
        }
    };
    tokio::select! { ended = serve => ended, _ = configs.changed() => Ok(()) }
}

/// The hub keeps its plain address, so that the rest of the kit reaches it as usual.
struct ThroughFront {
    address: SocketAddr,
    https: Https,
}

impl Transport for ThroughFront {
    fn send(&self, mut request: Request<Vec<u8>>, patience: Duration) -> Sending<'_> {
        let path = request.uri().path_and_query().unwrap();
        *request.uri_mut() = format!("https://{}{path}", self.address).parse().unwrap();
        self.https.send(request, patience)
    }
}

/// A phone's network settings.
#[derive(Default)]
pub struct TestNetwork {
    pub routes: Mutex<Vec<Route>>,
    pub own_roots: Mutex<Vec<Vec<u8>>>,
    /// The ports that count as being on a local network that the app may not use.
    pub blocked_ports: Mutex<Vec<u16>>,
}

impl Network for TestNetwork {
    fn routes(&self, _: &str) -> Vec<Route> {
        self.routes.lock().unwrap().clone()
    }

    fn roots_for(&self, _: &ServerChain) -> Vec<Vec<u8>> {
        self.own_roots.lock().unwrap().clone()
    }

    fn is_local_and_blocked(&self, _: &str, port: u16) -> bool {
        self.blocked_ports.lock().unwrap().contains(&port)
    }
}
