//! The settings for running a hub: its log, limits, backups and retention.

use std::collections::BTreeMap;
use std::time::Duration;

use fieldpass_protocol::secret::Secret;
use serde::{Deserialize, Deserializer, de};
use toml::Value;

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Json,
    Text,
}

/// Each rate is a limit per minute, and 0 turns it off.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LimitSettings {
    #[serde(deserialize_with = "rate")]
    pub device: u32,
    #[serde(deserialize_with = "rate")]
    pub refreshes: u32,
    #[serde(deserialize_with = "rate")]
    pub sign_in: u32,
    #[serde(deserialize_with = "rate")]
    pub service_token: u32,
    #[serde(deserialize_with = "rate")]
    pub failures: u32,
    #[serde(deserialize_with = "number::<_, 1, 5000>")]
    overload_ms: u32,
}

impl Default for LimitSettings {
    fn default() -> Self {
        Self {
            device: 1200,
            refreshes: 60,
            sign_in: 6000,
            service_token: 10_000,
            failures: 300,
            overload_ms: 1000,
        }
    }
}

impl LimitSettings {
    /// People load-test the demo, so it limits only failures.
    pub fn for_the_demo() -> Self {
        Self { device: 0, refreshes: 0, sign_in: 0, service_token: 0, ..Self::default() }
    }

    pub fn overload_after(&self) -> Duration {
        Duration::from_millis(self.overload_ms.into())
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BackupSettings {
    /// A folder, or `s3://bucket/prefix`. Without it there is no schedule.
    pub store: Option<String>,
    pub s3: BTreeMap<String, Secret>,
    #[serde(deserialize_with = "number::<_, 1, 744>")]
    pub every_hours: u32,
    #[serde(deserialize_with = "number::<_, 1, 36500>")]
    pub keep_days: u32,
}

impl Default for BackupSettings {
    fn default() -> Self {
        Self { store: None, s3: BTreeMap::new(), every_hours: 24, keep_days: 730 }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetentionSettings {
    /// 0 is for ever.
    #[serde(deserialize_with = "number::<_, 0, 36500>")]
    pub capture_days: u32,
}

fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    number::<_, 0, 100_000_000>(deserializer)
}

/// A whole number, or its digits as an environment variable has them.
pub fn number<'de, D: Deserializer<'de>, const LEAST: u32, const MOST: u32>(
    deserializer: D,
) -> Result<u32, D::Error> {
    let number = match Value::deserialize(deserializer)? {
        Value::Integer(number) => u32::try_from(number).ok(),
        other => other.as_str().and_then(|digits| digits.trim().parse().ok()),
    };
    let in_range = number.filter(|number| (LEAST..=MOST).contains(number));
    in_range.ok_or_else(|| de::Error::custom(format!("expected a whole number from {LEAST} to {MOST}")))
}

pub fn long_secret<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Secret>, D::Error> {
    match Value::deserialize(deserializer)?.as_str().map(str::trim) {
        Some(secret) if secret.len() >= 24 => Ok(Some(secret.into())),
        _ => Err(de::Error::custom("expected at least 24 characters, such as `openssl rand -hex 24` prints")),
    }
}
