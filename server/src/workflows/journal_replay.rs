//! Revokes whatever the journal's lines name and the database has as live.

use std::collections::BTreeMap;

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{DeviceId, UserId};
use fieldpass_protocol::time::Timestamp;

use crate::access::exclusions::{self, Lost};
use crate::access::grants::{self, GrantId};
use crate::access::tokens::api_tokens::{self, ApiTokenId};
use crate::access::tokens::service_tokens::{self, ServiceTokenId};
use crate::access::{app_settings, offers};
use crate::base::db::{DbResult, Tx};
use crate::field::devices::revoke;
use crate::fronts::hub::StartError;
use crate::platform::journal::{Line, Revoked};
use crate::platform::keys::rotation;
use crate::sign_in::accounts::{linking, passwords};
use crate::sign_in::factors::{self, recovery};
use crate::sign_in::sign_out;
use crate::workflows::people::{off_boarding, provider_change};

/// `lines` are oldest first.
pub async fn replay(tx: &mut Tx, lines: Vec<Line>, now: Timestamp) -> Result<usize, StartError> {
    let (mut listed, mut replayed) = (Listed::default(), 0);
    for Line { at, what } in lines {
        match what {
            Revoked::JournalOf(_) | Revoked::BackupBegun(_) | Revoked::GapSince(_) => {}
            Revoked::Device(id) => listed.devices.push(id),
            Revoked::User(id) => drop(listed.users.insert(id, at)),
            Revoked::Grant(id) => listed.grants.push(id),
            Revoked::Inherited(lost) => listed.inherited.push(lost),
            Revoked::ServiceToken(id) => listed.service_tokens.push(id),
            Revoked::ApiToken(id) => listed.api_tokens.push(id),
            Revoked::SigningKey(kid) => listed.keys.push(kid),
            Revoked::ClientSecret(digest) => listed.secrets.push(digest),
            Revoked::SignIns(id) => drop(listed.sign_ins.insert(id, at)),
            Revoked::Factor(id) => replayed += usize::from(factors::remove_again(tx, id).await?),
            Revoked::Factors(user) => replayed += usize::from(recovery::begin_again(tx, user, at).await?),
            Revoked::Password(subject) => replayed += usize::from(passwords::void(tx, subject, at).await?),
            Revoked::Link { provider, subject } => {
                replayed += usize::from(linking::remove_again(tx, provider, subject, at, now).await?)
            }
            Revoked::Offer { app, org } => {
                replayed += usize::from(offers::end_again(tx, &app, org, at, now).await?)
            }
            // In order, and before the rest, which would hide that it is missing.
            Revoked::Identity { user, provider, email } => {
                replayed +=
                    usize::from(provider_change::move_again(tx, user, &provider, &email, at, now).await?);
            }
        }
    }

    Ok(replayed + listed.replay(tx, now).await?)
}

#[derive(Default)]
struct Listed {
    devices: Vec<DeviceId>,
    users: BTreeMap<UserId, Timestamp>,
    grants: Vec<GrantId>,
    inherited: Vec<Lost>,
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
            self.devices => revoke::revoke_again,
            users => off_boarding::disable_again,
            self.grants => grants::revoke_again,
            self.inherited => exclusions::withhold_again,
            self.service_tokens => service_tokens::revoke_again,
            self.api_tokens => api_tokens::revoke_again,
            self.secrets => app_settings::retire_secrets_again,
            sign_ins => sign_out::everywhere_again,
            self.keys => rotation::withdraw_again,
        );
        Ok(replayed)
    }
}
