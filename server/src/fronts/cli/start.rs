//! `fieldpass serve` and `fieldpass demo`.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpSocket};

use crate::base::clock::SystemClock;
use crate::base::db::{Connector, Db, Location};
use crate::base::folder_lock::FolderLock;
use crate::base::settings::{self, Mode, Settings};
use crate::base::start_error::StartError;
use crate::base::{descriptors, logging};
use crate::fronts::demo;
use crate::fronts::hub::Hub;
use crate::fronts::open::master_key_file;
use crate::fronts::server::serve;

#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    Real,
    Demo,
    DemoWithSample,
}

pub async fn start(data: &Path, mut settings: Settings, start: Start) -> Result<(), StartError> {
    let mode = if start == Start::Real { Mode::Real } else { Mode::Demo };
    logging::start(settings.log, settings.log_format);
    descriptors::raise_limit();
    if mode == Mode::Demo {
        demo::check_loopback(settings.listen, settings.public_url.as_ref())?;
    }
    let cannot_listen = |error| {
        StartError::Refused(format!(
            "cannot listen on {}: {error}; choose another with --listen",
            settings.listen
        ))
    };
    let listener = listen_on(settings.listen).map_err(cannot_listen)?;
    settings.listen = listener.local_addr().map_err(cannot_listen)?;
    let listen = settings.listen;
    let stop =
        stop_signal().map_err(|error| StartError::Refused(format!("cannot listen for signals: {error}")))?;
    let has_key = master_key_file(data, &settings).exists();
    let _lock = (has_key || mode == Mode::Demo).then(|| FolderLock::shared(data)).transpose()?;
    if has_key && mode == Mode::Real && !data.join(settings::DEMO_FILE).exists() {
        must_be_set_up(data, &settings).await?;
    }
    let hub = Hub::open(data, settings, mode, Arc::new(SystemClock)).await?;
    if start == Start::DemoWithSample {
        demo::sample::add(&hub).await?;
    }

    if hub.providers.all().next().is_none() {
        tracing::warn!(
            "nobody can sign in until {} has an identity provider",
            data.join(settings::FILE).display()
        );
    }
    let banner = match mode {
        Mode::Real => format!("Fieldpass is serving {} on {listen}", hub.issuer),
        Mode::Demo => format!(
            "The Fieldpass demo is ready: open {}\nIts apps' credentials are in {}",
            hub.issuer,
            data.join(settings::DEMO_FILE).display()
        ),
    };
    // Whoever started the hub may not be reading, and that is no reason to stop.
    let _ = writeln!(std::io::stdout(), "{banner}");
    serve(hub, listener, stop).await;
    Ok(())
}

/// When the hub starts, every phone and app connects at once. The system may shorten the queue for them.
fn listen_on(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows this would let another program take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// A hub that came up on an empty database would have a new root key, and know no phone.
async fn must_be_set_up(data: &Path, settings: &Settings) -> Result<(), StartError> {
    let location = Location::new(data, settings.database_url.as_ref())?;
    if !location.is_missing() {
        let db = Db::connect(&location, Connector::Command).await?;
        let version = db.version().await;
        db.close().await;
        if version? > 0 {
            return Ok(());
        }
    }
    Err(StartError::Refused(format!(
        "there is no hub in {location}; check database_url, or run `fieldpass restore`"
    )))
}

#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
