//! A second record of every revocation, outside the database.
//!
//! A database restored from a backup would bring lost phones and leavers back to life. Each start
//! replays this file, so they stay revoked as long as the file is not rolled back too.

use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{DeviceId, UserId};
use fieldpass_protocol::json;
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use crate::access::grants::{self, GrantId};
use crate::apps::api_tokens::{self, ApiTokenId};
use crate::apps::service_tokens::{self, ServiceTokenId};
use crate::db::Tx;
use crate::hub::StartError;
use crate::keys::rotation;
use crate::web::problem::{Outcome, Problem};
use crate::{devices, files, people};

pub const REPLAYED: &str = "revoked again from the journal, after the database went back in time";

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revoked {
    Device(DeviceId),
    User(UserId),
    Grant(GrantId),
    ServiceToken(ServiceTokenId),
    ApiToken(ApiTokenId),
    SigningKey(Digest),
}

#[derive(Serialize, Deserialize)]
struct Line {
    at: Timestamp,
    #[serde(flatten)]
    what: Revoked,
}

pub struct Journal(PathBuf);

impl Journal {
    pub fn in_folder(data: &Path) -> Self {
        Self(data.join("revocations.journal"))
    }

    /// Call it inside the exclusive transaction, just before the commit. If that commit then fails, the
    /// next start finishes what the admin asked for.
    pub async fn record(&self, revoked: &[Revoked], at: Timestamp) -> Outcome<()> {
        if revoked.is_empty() {
            return Ok(());
        }
        // Each entry starts its own line, even after one that a crash cut short.
        let lines: String =
            revoked.iter().map(|&what| format!("\n{}", json::to_string(&Line { at, what }))).collect();
        let path = self.0.clone();
        let append = move || {
            let mut file = files::private().create(true).append(true).open(&path)?;
            file.write_all(lines.as_bytes())?;
            file.sync_data()?;
            files::sync_folder_of(&path)
        };
        let written = tokio::task::spawn_blocking(append).await.map_err(Problem::internal)?;
        written.map_err(|error| Problem::unavailable("its revocation journal", error))
    }

    /// Revokes whatever the journal lists and the database has as live. `tx` must be exclusive.
    pub async fn replay(&self, tx: &mut Tx, now: Timestamp) -> Result<(), StartError> {
        let unreadable = |error| StartError::File(self.0.clone(), error);
        let file = match std::fs::File::open(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => file.map_err(unreadable)?,
        };
        let (mut devices, mut users, mut grants, mut tokens) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let (mut api_tokens, mut keys) = (Vec::new(), Vec::new());
        for (number, line) in (1..).zip(BufReader::new(file).split(b'\n')) {
            let line = line.map_err(unreadable)?;
            match serde_json::from_slice::<Line>(&line).map(|line| line.what) {
                Ok(Revoked::Device(id)) => devices.push(id),
                Ok(Revoked::User(id)) => users.push(id),
                Ok(Revoked::Grant(id)) => grants.push(id),
                Ok(Revoked::ServiceToken(id)) => tokens.push(id),
                Ok(Revoked::ApiToken(id)) => api_tokens.push(id),
                Ok(Revoked::SigningKey(kid)) => keys.push(kid),
                Err(_) if line.trim_ascii().is_empty() => {}
                Err(_) => {
                    tracing::warn!("line {number} of {} is damaged and was not replayed", self.0.display())
                }
            }
        }
        const AT_ONCE: usize = 500;
        let mut replayed = 0;
        for ids in devices.chunks(AT_ONCE) {
            replayed += devices::revoke_again(tx, ids, now).await?;
        }
        for ids in users.chunks(AT_ONCE) {
            replayed += people::disable_again(tx, ids, now).await?;
        }
        for ids in grants.chunks(AT_ONCE) {
            replayed += grants::revoke_again(tx, ids, now).await?;
        }
        for ids in tokens.chunks(AT_ONCE) {
            replayed += service_tokens::revoke_again(tx, ids, now).await?;
        }
        for ids in api_tokens.chunks(AT_ONCE) {
            replayed += api_tokens::revoke_again(tx, ids, now).await?;
        }
        for kids in keys.chunks(AT_ONCE) {
            replayed += rotation::withdraw_again(tx, kids, now).await?;
        }
        if replayed > 0 {
            tracing::warn!(
                "the database went back in time: replayed {replayed} revocations from the journal"
            );
        }
        Ok(())
    }
}
