//! The settings file, and the environment variables that override it.

mod mail;
mod operations;
mod outbound;
mod providers;
mod proxies;
mod sms;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::ids::ProviderId;
use fieldpass_protocol::secret::Secret;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, de};
use thiserror::Error;
use toml::{Table, Value};

pub use self::mail::{MailOAuthSettings, MailSecurity, MailSettings};
pub use self::operations::{BackupSettings, LimitSettings, LogFormat, LogLevel, RetentionSettings};
pub use self::outbound::OutboundSettings;
pub use self::providers::{ProviderKind, ProviderSettings, SignOutSettings};
pub use self::proxies::TrustedProxy;
pub use self::sms::SmsSettings;

pub const FILE: &str = "fieldpass.toml";
/// A data folder that has this file is a demo's.
pub const DEMO_FILE: &str = "demo.json";
pub const TEMPLATE: &str = include_str!("fieldpass.toml");
pub const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8470);
const PREFIX: &str = "FIELDPASS_";

/// Other programs' variables share the prefix, so only these names are read.
const SECTIONS: &[&str] = &[
    "listen",
    "public_url",
    "retired_urls",
    "database_url",
    "master_key_file",
    "trusted_proxies",
    "log",
    "log_format",
    "metrics_token",
    "database_connections",
    "disk_reserve_mib",
    "trust_clock_after_hours",
    "stop_delay_seconds",
    "limits",
    "backup",
    "retention",
    "mail",
    "sms",
    "sign_up",
    "outbound",
    "attachments",
    "operator_app",
    "providers",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Real,
    /// Sample data, and a built-in provider that signs in whoever asks.
    Demo,
}

#[derive(Debug, Error)]
pub enum SettingsError {
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, std::io::Error),
    #[error("{FILE}, line {line}: {message}")]
    Syntax { line: usize, message: String },
    #[error("setting {name} (from {origin}): {message}")]
    Value { name: String, origin: String, message: String },
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default = "default_listen")]
    pub listen: SocketAddr,
    pub public_url: Option<HubAddress>,
    #[serde(default, deserialize_with = "list")]
    pub retired_urls: Vec<HubAddress>,
    pub database_url: Option<Secret>,
    pub master_key_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "list")]
    pub trusted_proxies: Vec<TrustedProxy>,
    #[serde(default)]
    pub log: LogLevel,
    #[serde(default)]
    pub log_format: LogFormat,
    #[serde(default, deserialize_with = "operations::long_secret")]
    pub metrics_token: Option<Secret>,
    #[serde(default = "default_connections", deserialize_with = "operations::number::<_, 6, 1000>")]
    pub database_connections: u32,
    #[serde(default = "default_disk_reserve", deserialize_with = "operations::number::<_, 16, 1_000_000>")]
    pub disk_reserve_mib: u32,
    #[serde(default = "default_clock_trust", deserialize_with = "operations::number::<_, 0, 8760>")]
    pub trust_clock_after_hours: u32,
    #[serde(default, deserialize_with = "operations::number::<_, 0, 300>")]
    pub stop_delay_seconds: u32,
    /// `None` for the defaults, which are not the same for the demo.
    pub limits: Option<LimitSettings>,
    #[serde(default)]
    pub backup: BackupSettings,
    #[serde(default)]
    pub retention: RetentionSettings,
    pub mail: Option<MailSettings>,
    pub sms: Option<SmsSettings>,
    #[serde(default, deserialize_with = "flag")]
    pub sign_up: bool,
    #[serde(default)]
    pub outbound: OutboundSettings,
    #[serde(default)]
    pub attachments: AttachmentSettings,
    #[serde(default)]
    pub operator_app: OperatorAppSettings,
    #[serde(default)]
    pub providers: BTreeMap<ProviderId, ProviderSettings>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AttachmentSettings {
    /// A folder, or `s3://bucket/prefix`.
    pub store: Option<String>,
    /// Options for an S3 store, by `object_store`'s names.
    #[serde(default)]
    pub s3: BTreeMap<String, Secret>,
    /// `host:port`, or the path of a Unix socket.
    pub clamd: Option<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OperatorAppSettings {
    pub public_url: Option<HubAddress>,
    pub folder: Option<PathBuf>,
}

/// An address, or a range in CIDR form.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Network(pub IpNet);

fieldpass_protocol::string_schema!({ "examples": ["203.0.113.0/24"] }: Network);

impl Network {
    /// An IPv4 address counts as one even when it is written as IPv6.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Network> for String {
    fn from(network: Network) -> Self {
        network.0.to_string()
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        range.map(Self).map_err(|_| format!("{text:?} is not an IP address or a range such as 10.0.0.0/8"))
    }
}

fn default_disk_reserve() -> u32 {
    512
}

fn default_clock_trust() -> u32 {
    72
}

fn default_connections() -> u32 {
    16
}

fn default_listen() -> SocketAddr {
    DEFAULT_LISTEN
}

/// An array, or one string with commas as an environment variable has it.
fn list<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a list of strings")]
    enum RawList {
        Array(Vec<String>),
        Commas(String),
    }
    let items = match RawList::deserialize(deserializer)? {
        RawList::Array(items) => items,
        RawList::Commas(text) => text.split(',').map(str::to_owned).collect(),
    };
    let items = items.iter().map(|item| item.trim()).filter(|item| !item.is_empty());
    items.map(|item| item.parse().map_err(de::Error::custom)).collect()
}

/// A boolean, or the word for one as an environment variable has it.
fn flag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::Boolean(flag) => Some(flag),
        other => other.as_str().and_then(|word| word.to_ascii_lowercase().parse().ok()),
    }
    .ok_or_else(|| de::Error::custom("expected true or false"))
}

impl Settings {
    /// Reads the file in `data`, which may be absent if the environment says everything.
    pub fn load(
        data: &Path,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, SettingsError> {
        let path = data.join(FILE);
        match std::fs::read(&path).and_then(decode) {
            Ok(text) => Self::parse(&text, environment),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Self::parse("", environment),
            Err(error) => Err(SettingsError::Read(path, error)),
        }
    }

    pub fn parse(
        text: &str,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, SettingsError> {
        let mut table: Table = text.parse().map_err(|error| syntax_error(text, &error))?;
        let mut overridden = BTreeMap::new();
        for (variable, value) in environment.filter(|(_, value)| !value.is_empty()) {
            let Some(name) = variable.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else { continue };
            let path: Vec<&str> = name.split("__").collect();
            if path.first().is_some_and(|section| SECTIONS.contains(section)) {
                overridden.insert(set_at_path(&mut table, &path, value), variable);
            }
        }
        serde_path_to_error::deserialize(table).map_err(|error| {
            let name = error.path().to_string();
            let origin = overridden.remove(&name).unwrap_or_else(|| FILE.into());
            SettingsError::Value { name, origin, message: error.inner().message().into() }
        })
    }
}

/// Sets the value at `path` and returns its dotted name. A variable's `_` also matches a key's `-`.
fn set_at_path(table: &mut Table, path: &[&str], value: String) -> String {
    let Some((first, rest)) = path.split_first() else { return String::new() };
    let existing = table.keys().find(|key| key.replace('-', "_").eq_ignore_ascii_case(first));
    let key = existing.cloned().unwrap_or_else(|| (*first).into());
    if rest.is_empty() {
        table.insert(key.clone(), Value::String(value));
        return key;
    }
    let mut inner = match table.remove(&key) {
        Some(Value::Table(inner)) => inner,
        _ => Table::new(),
    };
    let name = format!("{key}.{}", set_at_path(&mut inner, rest, value));
    table.insert(key, Value::Table(inner));
    name
}

fn decode(bytes: Vec<u8>) -> std::io::Result<String> {
    fieldpass_protocol::text::decode(&bytes).map(Into::into).map_err(std::io::Error::other)
}

/// The parser's own message quotes the whole line, which may hold a secret. This quotes a key at most.
fn syntax_error(text: &str, error: &toml::de::Error) -> SettingsError {
    let span = error.span().unwrap_or_default();
    let line = text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1;
    let message = match text.get(span) {
        Some(key) if error.message() == "duplicate key" => {
            format!("duplicate key: {key} is set earlier in the file; change it there")
        }
        _ => error.message().into(),
    };
    SettingsError::Syntax { line, message }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error_in(text: &str) -> String {
        Settings::parse(text, std::iter::empty()).unwrap_err().to_string()
    }

    #[test]
    fn a_duplicate_key_or_table_is_named_and_no_value_is_quoted() {
        let cases = [
            ("metrics_token = 'hunter2'\nmetrics_token = 'hunter3'\n", 2, "metrics_token"),
            ("# é\r\n[mail]\r\npassword = 'hunter2'\r\n  password = 'hunter3'\r\n", 4, "password"),
            ("mail = { password = 'hunter2', password = 'hunter3' }\n", 1, "password"),
            ("[mail]\npassword = 'hunter2'\n\n[mail]\nhost = 'hunter3'\n", 4, "mail"),
            ("[providers.entra]\nclient_secret = 'hunter2'\n[providers.entra]\n", 3, "entra"),
        ];
        for (text, line, key) in cases {
            assert_eq!(
                error_in(text),
                format!(
                    "fieldpass.toml, line {line}: duplicate key: {key} is set earlier in the file; change it there"
                )
            );
        }
    }

    #[test]
    fn another_syntax_error_gives_the_line_and_quotes_no_value() {
        for text in ["log = 'warn'\nmetrics_token = hunter2\n", "log = 'warn'\nmetrics_token = \"hunter2\n"] {
            let error = error_in(text);
            assert!(error.starts_with("fieldpass.toml, line 2: ") && !error.contains("hunter2"), "{error}");
        }
    }
}
