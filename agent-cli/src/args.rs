//! Declares the command line's arguments.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use fieldpass_agent_core::{Error, Result};

const AFTER_HELP: &str = "\
A PIN is asked for when it is needed, or read from FIELDPASS_PIN.
Exit codes: 0 done, 1 failed, 2 bad usage or input, 3 hub not reached (try later), 4 not allowed in this state.";

/// The Fieldpass agent: sign in on an enrolled device, capture offline, and sync when there is a link.
#[derive(Parser)]
#[command(name = "fieldpass-agent", version, after_help = AFTER_HELP)]
pub struct Args {
    /// The agent's folder [default: ~/.local/share/fieldpass-agent]
    #[arg(long, global = true, value_name = "DIR", env = "FIELDPASS_AGENT_DIR")]
    dir: Option<PathBuf>,
    /// Keep the device's keys in this file, not in the system keyring
    #[arg(long, global = true, value_name = "FILE", env = "FIELDPASS_AGENT_KEY_FILE")]
    pub key_file: Option<PathBuf>,
    /// Act for this signed-in operator [default: the last who signed in]
    #[arg(long, global = true, value_name = "EMAIL")]
    pub operator: Option<String>,
    /// Print JSON, and nothing else, on standard output
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Enrol this device with a Plant Head's link
    Enroll {
        /// The whole link, in quotes
        link: String,
    },
    /// Sign an operator in through a browser
    Login {
        /// The address to sign in with
        #[arg(long, value_name = "EMAIL")]
        hint: Option<String>,
        /// Only print the address to open, for a browser elsewhere
        #[arg(long)]
        begin: bool,
        /// Finish with the address that the browser was sent to
        #[arg(long, value_name = "REDIRECT_URL", conflicts_with_all = ["begin", "hint"])]
        finish: Option<String>,
    },
    /// Queue the JSON value on standard input. Needs no network
    Capture {
        /// What sort of capture it is, such as `reading`
        kind: String,
        /// Attach a file of up to 100 MiB. May be repeated
        #[arg(long, value_name = "FILE")]
        attach: Vec<PathBuf>,
        /// Queue one value from each line
        #[arg(long)]
        lines: bool,
        /// Queue the value as a correction of your own capture with this id
        #[arg(long, value_name = "ID", conflicts_with = "lines")]
        amends: Option<String>,
        /// Why you are correcting it
        #[arg(long, value_name = "TEXT", requires = "amends", conflicts_with = "lines")]
        reason: Option<String>,
    },
    /// Withdraw one of your own captures. Needs no network
    Withdraw {
        id: String,
        /// Why it should not have been made
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Show one of your own captures, with its values and its review. Needs no network
    Show { id: String },
    /// List your own recent captures with their values, newest first. Needs no network
    Recent {
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
    /// List what reviewers have said of your captures, newest first. Needs no network
    Reviews,
    /// Send the queue, renew sign-ins and fetch documents
    Sync {
        /// Keep at it until stopped. SIGUSR1 says that the network is back
        #[arg(long)]
        watch: bool,
    },
    /// Show the state, the backlog and the time left offline
    Status,
    /// Show where each recent capture stands, newest first
    Queue {
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
    /// Print a collection's documents. Needs no network
    Read { collection: String },
    /// Ask whether the operator's roles and the app's policies allow an action; exits with 4 if not. Needs no network
    May {
        /// One of the app's permissions
        action: String,
        #[arg(long, value_name = "JSON", default_value = "{}")]
        resource: String,
        #[arg(long, value_name = "JSON", default_value = "{}")]
        context: String,
    },
    /// Print the operator's access token
    Token,
    /// Print the Authorization and DPoP headers for one request to an app's API
    Headers {
        method: String,
        url: String,
        /// That API's last DPoP-Nonce, if it uses them
        #[arg(long)]
        nonce: Option<String>,
    },
    /// Set the operator's PIN. To change one while locked, put the new PIN in FIELDPASS_NEW_PIN
    SetPin,
    /// Make an operator with a PIN give it again
    Lock,
    /// Hand the device to another operator who is signed in on it
    Switch { email: String },
    /// Sign the operator out. Their queued work still uploads
    Logout,
}

impl Args {
    pub fn folder(&self) -> Result<PathBuf> {
        let data_home =
            std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        let usual = data_home
            .or_else(|| std::env::home_dir().map(|home| home.join(".local/share")))
            .map(|data| data.join("fieldpass-agent"));
        self.dir
            .clone()
            .or(usual)
            .ok_or_else(|| Error::Input("There is no home folder. Name the agent's with --dir.".into()))
    }
}
