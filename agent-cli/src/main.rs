//! `fieldpass-agent`: the agent for Linux handhelds, gateways and scripts.

mod args;
mod capture;
mod clock;
mod commands;
mod corrections;
mod keyring;
mod login;
mod output;
mod pin;
mod sync;

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use fieldpass_agent_core::{Agent, Error, Host, Https, KeyFile, KeyStore, Result, SoftwareKeys};

use crate::args::Args;
use crate::output::Output;

fn main() -> ExitCode {
    let args = Args::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::from);
    match runtime.and_then(|runtime| runtime.block_on(run(args))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("fieldpass-agent: {error}"));
            ExitCode::from(exit_code(&error))
        }
    }
}

async fn run(args: Args) -> Result<()> {
    // Past a limit on file size, a write should fail as on a full disk, not end the process.
    #[cfg(unix)]
    let _file_too_large = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::from_raw(
        rustix::process::Signal::XFSZ.as_raw(),
    ))?;

    let keys: Arc<dyn KeyStore> = match &args.key_file {
        Some(path) => Arc::new(SoftwareKeys(KeyFile(path.clone()))),
        None => Arc::new(SoftwareKeys(keyring::Keyring)),
    };
    let system_roots =
        || rustls_native_certs::load_native_certs().certs.into_iter().map(|root| root.to_vec()).collect();
    let transport = Https::new(concat!("fieldpass-agent/", env!("CARGO_PKG_VERSION")), system_roots);
    let host = Host { keys, clock: Arc::new(clock::SystemClock::new()), transport: Arc::new(transport) };
    let agent = Agent::open(args.folder()?, host)?;
    let agent = args.operator.as_deref().map_or_else(|| agent.clone(), |email| agent.as_operator(email));
    commands::run(&agent, args.command, args.operator, Output { json: args.json }).await
}

fn exit_code(error: &Error) -> u8 {
    match error {
        Error::Refused(_) | Error::DiskFull | Error::Cancelled | Error::Damaged(_) | Error::Failed(_) => 1,
        Error::Input(_) => 2,
        Error::Unreachable { .. } => 3,
        Error::NotAllowed { .. }
        | Error::WrongPin { .. }
        | Error::Denied(_)
        | Error::KeysLocked
        | Error::KeysGone => 4,
    }
}
