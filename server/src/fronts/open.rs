//! Opens a hub: checks its data folder, and builds each layer's state from the settings.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::time::HOUR;
use tokio::sync::Semaphore;

use crate::access::apps;
use crate::access::policies::PolicyCache;
use crate::access::state::AccessState;
use crate::access::tokens::secrets::TokenSecrets;
use crate::access::tokens::usage::Meter;
use crate::base::clock::Clock;
use crate::base::db::{Connector, Db, Location, Tx, facts};
use crate::base::descriptors::DescriptorBudget;
use crate::base::files;
use crate::base::heavy;
use crate::base::outbound::Outbound;
use crate::base::settings::{self, LimitSettings, Mode, Settings};
use crate::base::start_error::{StartError, file_error};
use crate::directory::search_keys;
use crate::field::attachments::{Blobs, InFlight};
use crate::field::devices::upload_slots::UploadSlots;
use crate::field::state::FieldState;
use crate::fronts::demo;
use crate::fronts::hub::Hub;
use crate::fronts::operator_app::OperatorApp;
use crate::fronts::scim;
use crate::platform::addresses::FormerAddresses;
use crate::platform::audit::chain::Sealer;
use crate::platform::audit::mark::Mark;
use crate::platform::journal::Journal;
use crate::platform::keys::{Keys, MasterKey};
use crate::platform::limits::rates::Rates;
use crate::platform::limits::storage::Storage;
use crate::platform::limits::waits::Waits;
use crate::platform::metrics::Metrics;
use crate::platform::notices::outbox::Outbox;
use crate::platform::notices::{Mail, Mailer, SmsSender};
use crate::platform::state::Platform;
use crate::platform::steady_time::SteadyTime;
use crate::sign_in::accounts::hashing::Hashing;
use crate::sign_in::providers::ProviderClients;
use crate::sign_in::state::SignInState;
use crate::workflows::backup::store::Backups;
use crate::workflows::journal_replay;

/// The fact that says whether a database is a demo's.
pub const MODE: &str = "mode";

pub(crate) fn master_key_file(data: &Path, settings: &Settings) -> PathBuf {
    data.join(settings.master_key_file.as_deref().unwrap_or("master.key".as_ref()))
}

pub(crate) fn issuer_of(settings: &Settings) -> Result<HubAddress, StartError> {
    let from_listen =
        || local_origin(settings.listen).parse().ok().filter(|_| settings.listen.ip().is_loopback());
    let issuer = settings.public_url.clone().or_else(from_listen);
    let issuer = issuer.ok_or_else(|| {
        StartError::Refused("public_url must be set when the hub listens beyond loopback".into())
    })?;
    if settings.retired_urls.contains(&issuer) {
        return Err(StartError::Refused(format!("retired_urls must not have the public URL, {issuer}")));
    }
    Ok(issuer)
}

fn local_origin(listen: SocketAddr) -> String {
    let ip = if listen.ip().is_unspecified() { IpAddr::V4(Ipv4Addr::LOCALHOST) } else { listen.ip() };
    format!("http://{}", SocketAddr::new(ip, listen.port()))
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
        prepare_data_folder(data, &key_file, &settings, &issuer, mode)?;
        let master = MasterKey::load(&key_file).map_err(file_error(&key_file))?;
        let outbound = Arc::new(Outbound::new(settings.outbound)?);
        let mut provider_clients = ProviderClients::new(settings.providers, &issuer, data, outbound.clone())?;
        if mode == Mode::Demo {
            demo::add_providers(&mut provider_clients, &master, &issuer, &local_origin);
        }
        let providers = provider_clients.catalogue();
        let blobs = Blobs::open(data, &settings.attachments)?;
        let journal = Journal::in_folder(data);
        let operator_app = OperatorApp::open(data, settings.operator_app, &issuer, mode)?;

        let backups = Backups::open(data, &settings.backup)?;
        let mail = match settings.mail {
            Some(mail) => Mail::Smtp(Mailer::new(mail, &issuer, outbound.clone())?.into()),
            None if mode == Mode::Demo => Mail::Outbox(Outbox::default()),
            None => Mail::Off,
        };
        let sms_sender = settings.sms.map(|sms| SmsSender::new(sms, outbound.clone())).transpose()?;
        let default_limits =
            if mode == Mode::Demo { LimitSettings::for_the_demo() } else { LimitSettings::default() };
        let location = Location::new(data, settings.database_url.as_ref())?;
        let reserve = u64::from(settings.disk_reserve_mib) * MIB as u64;
        let storage = Storage::new(data, location.folder(), blobs.folder.as_deref(), reserve);
        let descriptors = DescriptorBudget::of_this_process(settings.database_connections as usize);
        let db = Db::open(&location, Connector::Hub(settings.database_connections)).await?;
        let now = clock.now();
        let mut tx = db.begin_exclusive().await?;
        check_database_mode(&mut tx, mode).await?;
        apps::install_console(&mut tx, providers.for_admins(), now).await?;
        Keys::check_master_key(&mut tx, &master).await?;
        search_keys::bring_up_to_date(&mut tx).await?;
        scim::repair_soft_deleted(&mut tx).await?;
        journal_replay::reconcile(&journal, &mut tx, now).await?;
        let keys = Keys::load(&mut tx, master, clock.clone()).await?;
        journal.begin(&mut tx, &keys.root, now).await?;
        let audit_mark = Mark::in_folder(data, &mut tx, &keys.master).await?;
        let former_addresses = FormerAddresses::record(&mut tx, &issuer, settings.retired_urls).await?;
        let operator_app = operator_app.map(|app| app.following(former_addresses.served()));
        let steady_time =
            SteadyTime::load(&mut tx, clock.clone(), HOUR * settings.trust_clock_after_hours).await?;
        let keys = Arc::new(keys);
        let metrics = Arc::new(Metrics::new(settings.metrics_token, now));
        let platform = Arc::new(Platform {
            sealer: Sealer::new(db.clone(), keys.clone(), metrics.clone(), audit_mark),
            rates: Rates::new(settings.limits.unwrap_or(default_limits), db.clone(), clock.clone()),
            waits: Waits::new(db.bus.clone(), descriptors),
            storage,
            db,
            keys,
            clock,
            steady_time,
            issuer,
            former_addresses,
            local_origin,
            data: data.into(),
            providers,
            journal,
            metrics,
            mail,
            sms_sender,
            outbound,
            allows_sign_up: settings.sign_up,
        });
        let access = Arc::new(AccessState {
            platform: platform.clone(),
            policies: PolicyCache::default(),
            token_secrets: TokenSecrets::default(),
            meter: Meter::default(),
        });
        let hub = Self {
            sign_in: Arc::new(SignInState {
                platform: platform.clone(),
                provider_clients,
                hashing: Hashing::default(),
            }),
            field: Arc::new(FieldState {
                platform: platform.clone(),
                access: access.clone(),
                blobs,
                in_flight: InFlight::default(),
                upload_slots: UploadSlots::default(),
                export_slots: Default::default(),
                retention: settings.retention,
                indexing: Default::default(),
                heavy_reads: Semaphore::new(heavy::half_the_cores()),
            }),
            platform,
            access,
            backups,
            operator_app,
            trusted_proxies: settings.trusted_proxies,
            descriptors,
            readiness_probe: Default::default(),
            token_lookup: Default::default(),
            is_stopping: AtomicBool::new(false),
            stop_delay: Duration::from_secs(settings.stop_delay_seconds.into()),
            mode,
        };
        if mode == Mode::Demo {
            demo::seed(&hub, &mut tx, data).await?;
        }
        tx.commit().await?;
        Ok(Arc::new(hub))
    }
}

/// Refuses a folder that belongs to the other mode. For the demo, it makes the folder and the master key.
fn prepare_data_folder(
    data: &Path,
    key_file: &Path,
    settings: &Settings,
    issuer: &HubAddress,
    mode: Mode,
) -> Result<(), StartError> {
    if mode == Mode::Demo {
        demo::check_loopback(settings.listen, Some(issuer))?;
        demo::check_loopback(settings.listen, settings.operator_app.public_url.as_ref())?;
        if data.join(settings::FILE).exists() {
            return Err(StartError::RealData);
        }
        files::create_folder(data).and_then(|()| MasterKey::create(key_file)).map_err(file_error(data))?;
    } else if data.join(settings::DEMO_FILE).exists() {
        return Err(StartError::DemoData);
    } else if !key_file.exists() {
        return Err(StartError::NotInitialised(data.into()));
    }
    Ok(())
}

/// Records the mode in a new database, and refuses a database that belongs to the other mode.
async fn check_database_mode(tx: &mut Tx, mode: Mode) -> Result<(), StartError> {
    let name = format!("{mode:?}").into_bytes();
    if facts::get_or_insert(tx, MODE, name.clone()).await? != name {
        return Err(if mode == Mode::Real { StartError::DemoData } else { StartError::RealData });
    }
    Ok(())
}
