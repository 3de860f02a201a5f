//! `fieldpass serve` and `fieldpass demo`.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use tokio::net::TcpListener;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::clock::SystemClock;
use crate::demo;
use crate::hub::{Hub, Mode, StartError};
use crate::settings::{self, LogLevel, Settings};
use crate::web::server::serve;

pub async fn start(data: &Path, mut settings: Settings, mode: Mode) -> Result<(), StartError> {
    start_logging(settings.log);
    if mode == Mode::Demo {
        demo::check_loopback(settings.listen, settings.public_url.as_ref())?;
    }
    let cannot_listen = |error| {
        StartError::Refused(format!(
            "cannot listen on {}: {error}; choose another with --listen",
            settings.listen
        ))
    };
    let listener = TcpListener::bind(settings.listen).await.map_err(cannot_listen)?;
    settings.listen = listener.local_addr().map_err(cannot_listen)?;
    let listen = settings.listen;
    let stop =
        stop_signal().map_err(|error| StartError::Refused(format!("cannot listen for signals: {error}")))?;
    let hub = Hub::open(data, settings, mode, Arc::new(SystemClock)).await?;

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
            data.join(demo::FILE).display()
        ),
    };
    // Whoever started the hub may not be reading, and that is no reason to stop.
    let _ = writeln!(std::io::stdout(), "{banner}");
    serve(hub, listener, stop).await;
    Ok(())
}

fn start_logging(level: LogLevel) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Libraries are held to warnings: below that, some of them print requests.
    let targets = Targets::new().with_default(level.min(Level::WARN)).with_target("fieldpass", level);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(targets).init();
}

#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
