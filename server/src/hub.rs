//! The running hub: what every operation needs, and how it is put together at start.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::time::Timestamp;
use thiserror::Error;
use tokio::sync::Mutex;

use crate::attachments::{Blobs, InFlight};
use crate::audit::mark::Mark;
use crate::clock::Clock;
use crate::db::{Db, DbError, Location, facts};
use crate::journal::Journal;
use crate::keys::{Keys, MasterKey};
use crate::operator_app::OperatorApp;
use crate::outbound::Outbound;
use crate::providers::Providers;
use crate::settings::{self, Network, Settings, SettingsError};
use crate::web::problem::Problem;
use crate::{apps, demo, files};

/// The fact that says whether a database is a demo's.
pub const MODE: &str = "mode";

#[derive(Debug, Error)]
pub enum StartError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error("cannot use {0}: {1}")]
    File(PathBuf, std::io::Error),
    #[error("cannot use the database: {0}")]
    Database(#[from] DbError),
    #[error(
        "the master key does not belong to this database; restore the key file that the database was made with"
    )]
    WrongMasterKey,
    #[error("there is no hub in {0}; run `fieldpass init` first, or restore its master key")]
    NotInitialised(PathBuf),
    #[error(
        "this is demo data, in which anyone can sign in as anyone; run `fieldpass init` with a new folder"
    )]
    DemoData,
    #[error(
        "this is a real hub's data, and the demo would let anyone sign in to it; give the demo its own folder"
    )]
    RealData,
    #[error("{0}")]
    Refused(String),
}

impl From<Problem> for StartError {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem.detail)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Real,
    /// Sample data, and a built-in provider that signs in whoever asks.
    Demo,
}

pub struct Hub {
    pub(crate) db: Db,
    pub(crate) keys: Keys,
    pub(crate) issuer: HubAddress,
    /// The listen address as an origin. The hub answers there too.
    pub(crate) local_origin: String,
    pub(crate) providers: Providers,
    pub(crate) outbound: Arc<Outbound>,
    pub(crate) blobs: Blobs,
    pub(crate) in_flight: InFlight,
    pub(crate) journal: Journal,
    pub(crate) audit_mark: Mutex<Mark>,
    pub(crate) operator_app: Option<OperatorApp>,
    pub(crate) trusted_proxies: Vec<Network>,
    pub(crate) mode: Mode,
    clock: Arc<dyn Clock>,
}

impl Hub {
    /// Opens the hub in `data`, making its database and keys if they are new. A real hub's master key
    /// must exist already. `settings.listen` must be the address that was really bound.
    pub async fn open(
        data: &Path,
        mut settings: Settings,
        mode: Mode,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>, StartError> {
        let local_origin = format!("http://{}", reachable(settings.listen));
        let issuer = match settings.public_url.take() {
            Some(url) => url,
            None if settings.listen.ip().is_loopback() => {
                local_origin.parse().map_err(|_| no_public_url())?
            }
            None => return Err(no_public_url()),
        };
        let key_file = master_key_file(data, &settings);
        if mode == Mode::Demo {
            demo::check_loopback(settings.listen, Some(&issuer))?;
            demo::check_loopback(settings.listen, settings.operator_app.public_url.as_ref())?;
            if data.join(settings::FILE).exists() {
                return Err(StartError::RealData);
            }
            files::create_folder(data).and_then(|()| MasterKey::create(&key_file)).map_err(at(data))?;
        } else if data.join(demo::FILE).exists() {
            return Err(StartError::DemoData);
        } else if !key_file.exists() {
            return Err(StartError::NotInitialised(data.into()));
        }
        let master = MasterKey::load(&key_file).map_err(at(&key_file))?;
        let outbound = Arc::<Outbound>::default();
        let mut providers = Providers::new(settings.providers, &issuer, data, outbound.clone())?;
        if mode == Mode::Demo {
            demo::add_providers(&mut providers, &master, &issuer, &local_origin);
        }
        let blobs = Blobs::open(data, &settings.attachments)?;
        let journal = Journal::in_folder(data);
        let operator_app = OperatorApp::open(data, settings.operator_app, &issuer, mode)?;

        let db = Db::open(&Location::new(data, settings.database_url.as_ref())?).await?;
        let now = clock.now();
        let mut tx = db.begin_exclusive().await?;
        let own = format!("{mode:?}").into_bytes();
        if facts::settle(&mut tx, MODE, own.clone()).await? != own {
            return Err(if mode == Mode::Real { StartError::DemoData } else { StartError::RealData });
        }
        apps::install_console(&mut tx, providers.for_admins(), now).await?;
        journal.replay(&mut tx, now).await?;
        let keys = Keys::load(&mut tx, master, clock.clone()).await?;
        let trusted_proxies = settings.trusted_proxies;
        let hub = Self {
            db,
            keys,
            issuer,
            local_origin,
            providers,
            outbound,
            blobs,
            in_flight: InFlight::default(),
            journal,
            audit_mark: Mark::in_folder(data).into(),
            operator_app,
            trusted_proxies,
            mode,
            clock,
        };
        if mode == Mode::Demo {
            demo::seed(&hub, &mut tx, data).await?;
        }
        tx.commit().await?;
        Ok(Arc::new(hub))
    }

    pub fn issuer(&self) -> &HubAddress {
        &self.issuer
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.clock.now()
    }
}

pub(crate) fn master_key_file(data: &Path, settings: &Settings) -> PathBuf {
    data.join(settings.master_key_file.as_deref().unwrap_or("master.key".as_ref()))
}

pub(crate) fn at(path: &Path) -> impl Fn(std::io::Error) -> StartError {
    move |error| StartError::File(path.into(), error)
}

fn no_public_url() -> StartError {
    StartError::Refused("public_url must be set when the hub listens beyond loopback".into())
}

fn reachable(listen: SocketAddr) -> SocketAddr {
    if listen.ip().is_unspecified() {
        SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), listen.port())
    } else {
        listen
    }
}
