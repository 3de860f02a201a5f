//! A second record of every revocation, outside the database.
//!
//! A database restored from a backup would bring lost phones and leavers back to life. Each start
//! replays this file, so they stay revoked as long as the file is not rolled back too.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{DeviceId, ProviderId, UserId};
use fieldpass_protocol::json;
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use crate::access::grants::{self, GrantId};
use crate::apps::api_tokens::{self, ApiTokenId};
use crate::apps::service_tokens::{self, ServiceTokenId};
use crate::db::{DbResult, Tx};
use crate::hub::StartError;
use crate::keys::rotation;
use crate::sso::sign_out;
use crate::text::Email;
use crate::web::problem::{Outcome, Problem};
use crate::{apps, devices, files, people};

pub const REPLAYED: &str = "revoked again from the journal, after the database went back in time";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revoked {
    Device(DeviceId),
    User(UserId),
    Grant(GrantId),
    ServiceToken(ServiceTokenId),
    ApiToken(ApiTokenId),
    SigningKey(Digest),
    ClientSecret(Digest),
    /// All that the person had at the time.
    SignIns(UserId),
    /// The person was moved to this provider and address.
    Identity {
        user: UserId,
        provider: ProviderId,
        email: Email,
    },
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
        let lines: String = revoked
            .iter()
            .map(|what| format!("\n{}", json::to_string(&Line { at, what: what.clone() })))
            .collect();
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
        let (mut listed, mut replayed) = (Listed::default(), 0);
        for (number, line) in (1..).zip(BufReader::new(file).split(b'\n')) {
            let line = line.map_err(unreadable)?;
            let Ok(Line { at, what }) = serde_json::from_slice(&line) else {
                if !line.trim_ascii().is_empty() {
                    tracing::warn!("line {number} of {} is damaged and was not replayed", self.0.display());
                }
                continue;
            };
            match what {
                Revoked::Device(id) => listed.devices.push(id),
                Revoked::User(id) => drop(listed.users.insert(id, at)),
                Revoked::Grant(id) => listed.grants.push(id),
                Revoked::ServiceToken(id) => listed.service_tokens.push(id),
                Revoked::ApiToken(id) => listed.api_tokens.push(id),
                Revoked::SigningKey(kid) => listed.keys.push(kid),
                Revoked::ClientSecret(digest) => listed.secrets.push(digest),
                Revoked::SignIns(id) => drop(listed.sign_ins.insert(id, at)),
                // In order, and before the rest, which would hide that it is missing.
                Revoked::Identity { user, provider, email } => {
                    replayed +=
                        usize::from(people::moving::move_again(tx, user, &provider, &email, at, now).await?);
                }
            }
        }
        replayed += listed.replay(tx, now).await?;
        if replayed > 0 {
            tracing::warn!(
                "the database went back in time: replayed {replayed} revocations from the journal"
            );
        }
        Ok(())
    }
}

#[derive(Default)]
struct Listed {
    devices: Vec<DeviceId>,
    users: BTreeMap<UserId, Timestamp>,
    grants: Vec<GrantId>,
    service_tokens: Vec<ServiceTokenId>,
    api_tokens: Vec<ApiTokenId>,
    keys: Vec<Digest>,
    secrets: Vec<Digest>,
    sign_ins: BTreeMap<UserId, Timestamp>,
}

impl Listed {
    async fn replay(self, tx: &mut Tx, now: Timestamp) -> DbResult<usize> {
        let mut replayed = 0;
        macro_rules! again {
            ($($list:expr => $revoke:path),+ $(,)?) => {$(
                for some in $list.chunks(500) {
                    replayed += $revoke(tx, some, now).await?;
                }
            )+};
        }
        let (users, sign_ins) = (Vec::from_iter(self.users), Vec::from_iter(self.sign_ins));
        again!(
            self.devices => devices::revoke::revoke_again,
            users => people::switch::disable_again,
            self.grants => grants::revoke_again,
            self.service_tokens => service_tokens::revoke_again,
            self.api_tokens => api_tokens::revoke_again,
            self.secrets => apps::manage::retire_secrets_again,
            sign_ins => sign_out::everywhere_again,
            self.keys => rotation::withdraw_again,
        );
        Ok(replayed)
    }
}
