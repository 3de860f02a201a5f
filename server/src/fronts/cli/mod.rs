//! The `fieldpass` command line.

mod admin_token;
mod audit;
mod backup;
mod check;
mod init;
mod keys;
mod move_database;
mod org;
mod restore;
mod start;
mod stored;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use fieldpass_protocol::address::HubAddress;

use self::start::Start;
use crate::base::settings::{DEFAULT_LISTEN, Settings};
use crate::base::start_error::StartError;

/// The Fieldpass hub: one sign-in for desktop apps and for field phones that work offline.
#[derive(Parser)]
#[command(name = "fieldpass", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the hub on loopback with sample data and a built-in identity provider
    Demo {
        /// The folder for the demo's database and keys. Started again on it, the demo carries on
        #[arg(long, value_name = "DIR", default_value = "fieldpass-demo")]
        data: PathBuf,
        /// Add two weeks of readings and hazard reports, unless the demo has them already
        #[arg(long)]
        sample: bool,
        #[command(flatten)]
        overrides: Overrides,
    },
    /// Set up a hub: its settings file, master key, database and first Owner
    Init(init::Init),
    /// Run a hub that `init` has set up
    Serve {
        #[command(flatten)]
        data: Data,
        #[command(flatten)]
        overrides: Overrides,
    },
    /// Test the settings, the database, the stores and the providers
    Check(stored::DataArguments),
    /// Write an encrypted backup, beside a running hub
    Backup(backup::BackupCommand),
    /// Put a backup in the database's place, and replay later revocations. Stop the hub first
    Restore(restore::Restore),
    /// Move a hub from SQLite to PostgreSQL. Stop the hub first
    MoveDatabase(move_database::MoveDatabase),
    /// Sign in through a browser, and print a 15-minute token for the admin routes
    AdminToken(admin_token::AdminToken),
    /// Organisations, and ways back in for their Owners
    #[command(subcommand)]
    Org(org::OrgCommand),
    /// The audit log
    #[command(subcommand)]
    Audit(audit::AuditCommand),
    /// The keys that sign tokens
    #[command(subcommand)]
    Keys(keys::KeysCommand),
}

#[derive(Args)]
struct Data {
    /// The folder with the hub's settings, master key and database
    #[arg(long = "data", value_name = "DIR", env = "FIELDPASS_DATA", default_value = "fieldpass-data")]
    folder: PathBuf,
}

#[derive(Args)]
struct Overrides {
    #[arg(long, value_name = "ADDR", help = format!("The address to listen on [default: {DEFAULT_LISTEN}]"))]
    listen: Option<SocketAddr>,
    /// Where people and phones reach the hub [default: the listen address]
    #[arg(long, value_name = "URL")]
    public_url: Option<HubAddress>,
    /// A postgres:// URL [default: SQLite in the data folder]
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
}

impl Overrides {
    fn apply(self, settings: Settings) -> Settings {
        Settings {
            listen: self.listen.unwrap_or(settings.listen),
            public_url: self.public_url.or(settings.public_url),
            database_url: self.database_url.map(Into::into).or(settings.database_url),
            ..settings
        }
    }
}

fn environment() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
}

/// The demo runs in a terminal, where a log line for each refusal would be noise.
const DEMO_SETTINGS: &str = "log = 'warn'";

/// The demo reads only variables with these prefixes. A shell that is set up for a real hub must not point the demo at
/// that hub's database or store.
const DEMO_VARIABLES: [&str; 7] = [
    "FIELDPASS_LOG",
    "FIELDPASS_LIMITS__",
    "FIELDPASS_MAIL__",
    "FIELDPASS_OPERATOR_APP__",
    "FIELDPASS_OUTBOUND__",
    "FIELDPASS_SIGN_UP",
    "FIELDPASS_STOP_DELAY",
];

async fn execute(command: Command) -> Result<(), StartError> {
    match command {
        Command::Demo { data, sample, overrides } => {
            let is_harmless = |name: &str| DEMO_VARIABLES.iter().any(|prefix| name.starts_with(prefix));
            let settings =
                Settings::parse(DEMO_SETTINGS, environment().filter(|(name, _)| is_harmless(name)))?;
            start::start(
                &data,
                overrides.apply(settings),
                if sample { Start::DemoWithSample } else { Start::Demo },
            )
            .await
        }
        Command::Serve { data, overrides } => {
            let settings = overrides.apply(Settings::load(&data.folder, environment())?);
            start::start(&data.folder, settings, Start::Real).await
        }
        Command::Audit(command) => command.run().await,
        Command::Org(command) => command.run().await,
        Command::Check(stored) => check::run(stored).await,
        Command::Backup(backup) => backup.run().await,
        Command::Restore(restore) => restore.run().await,
        Command::MoveDatabase(request) => request.run().await,
        Command::Init(init) => init.run().await,
        Command::Keys(keys::KeysCommand::Rotate(rotate)) => rotate.run().await,
        Command::AdminToken(request) => request.run().await.map_err(StartError::Refused),
    }
}

pub fn run() -> ExitCode {
    let command = Cli::parse().command;
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|error| StartError::Refused(format!("cannot start threads: {error}")));
    match runtime.and_then(|runtime| runtime.block_on(execute(command))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("fieldpass: {error}");
            ExitCode::from(if matches!(error, StartError::Settings(_)) { 2 } else { 1 })
        }
    }
}
