//! The running hub: what every operation needs, and how it is put together at start.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::time::Timestamp;
use thiserror::Error;
use tokio::sync::Mutex;

use crate::access::tokens::secrets::TokenSecrets;
use crate::access::tokens::usage::Meter;
use crate::access::{apps, policies};
use crate::base::clock::Clock;
use crate::base::db::{Client, Db, DbError, Location, facts};
use crate::base::files;
use crate::base::outbound::Outbound;
use crate::base::settings::{self, LimitSettings, Network, RetentionSettings, Settings, SettingsError};
use crate::field::attachments::{Blobs, InFlight};
use crate::fronts::demo;
use crate::fronts::metrics::Metrics;
use crate::fronts::operator_app::OperatorApp;
use crate::fronts::web::problem::Problem;
use crate::platform::audit::mark::Mark;
use crate::platform::journal::Journal;
use crate::platform::keys::{Keys, MasterKey};
use crate::platform::limits::rates::Rates;
use crate::platform::notices::{Mailer, Texter, outbox};
use crate::sign_in::accounts::hashing::Hashing;
use crate::sign_in::providers::Providers;
use crate::workflows::backup::store::Backups;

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
    pub(crate) rates: Rates,
    pub(crate) token_secrets: TokenSecrets,
    pub(crate) meter: Meter,
    pub(crate) policies: policies::Parsed,
    pub(crate) mailer: Option<Mailer>,
    /// Where the demo keeps its email when it has no server to send it to.
    pub(crate) outbox: outbox::Outbox,
    pub(crate) texter: Option<Texter>,
    pub(crate) hashing: Hashing,
    pub(crate) allows_sign_up: bool,
    pub(crate) metrics: Metrics,
    pub(crate) backups: Option<Backups>,
    pub(crate) retention: RetentionSettings,
    pub(crate) is_stopping: AtomicBool,
    pub(crate) stop_delay: Duration,
    pub(crate) data: PathBuf,
    pub(crate) mode: Mode,
    clock: Arc<dyn Clock>,
}

impl Hub {
    /// Opens the hub in `data`, making its database and keys if they are new. A real hub's master key
    /// must exist already. `settings.listen` must be the address that was really bound.
    pub async fn open(
        data: &Path,
        settings: Settings,
        mode: Mode,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>, StartError> {
        let local_origin = local_origin(settings.listen);
        let issuer = issuer_of(&settings)?;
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

        let backups = Backups::open(data, &settings.backup)?;
        let mailer = settings.mail.map(Mailer::new).transpose()?;
        let texter = settings.sms.map(|sms| Texter::new(sms, outbound.clone())).transpose()?;
        let usual_limits =
            if mode == Mode::Demo { LimitSettings::for_the_demo() } else { LimitSettings::default() };
        let location = Location::new(data, settings.database_url.as_ref())?;
        let db = Db::open(&location, Client::Hub(settings.database_connections)).await?;
        let now = clock.now();
        let mut tx = db.begin_exclusive().await?;
        let own = format!("{mode:?}").into_bytes();
        if facts::settle(&mut tx, MODE, own.clone()).await? != own {
            return Err(if mode == Mode::Real { StartError::DemoData } else { StartError::RealData });
        }
        apps::install_console(&mut tx, providers.for_admins(), now).await?;
        Keys::must_belong(&mut tx, &master).await?;
        journal.reconcile(&mut tx, now).await?;
        let keys = Keys::load(&mut tx, master, clock.clone()).await?;
        journal.begin(&mut tx, &keys.root, now).await?;
        let audit_mark = Mark::in_folder(data, &mut tx, &keys.master).await?.into();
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
            audit_mark,
            operator_app,
            trusted_proxies: settings.trusted_proxies,
            rates: Rates::new(settings.limits.unwrap_or(usual_limits)),
            token_secrets: TokenSecrets::default(),
            meter: Meter::default(),
            policies: policies::Parsed::default(),
            mailer,
            outbox: outbox::Outbox::default(),
            texter,
            hashing: Hashing::default(),
            allows_sign_up: settings.sign_up,
            metrics: Metrics::new(settings.metrics_token, now),
            backups,
            retention: settings.retention,
            is_stopping: AtomicBool::new(false),
            stop_delay: Duration::from_secs(settings.stop_delay_seconds.into()),
            data: data.into(),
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

    pub(crate) fn can_mail(&self) -> bool {
        self.mailer.is_some() || self.mode == Mode::Demo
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

pub(crate) fn issuer_of(settings: &Settings) -> Result<HubAddress, StartError> {
    let own = || local_origin(settings.listen).parse().ok().filter(|_| settings.listen.ip().is_loopback());
    let issuer = settings.public_url.clone().or_else(own);
    issuer.ok_or_else(|| {
        StartError::Refused("public_url must be set when the hub listens beyond loopback".into())
    })
}

fn local_origin(listen: SocketAddr) -> String {
    let ip = if listen.ip().is_unspecified() { IpAddr::V4(Ipv4Addr::LOCALHOST) } else { listen.ip() };
    format!("http://{}", SocketAddr::new(ip, listen.port()))
}
