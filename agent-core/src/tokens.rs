//! Gives access tokens for an app's own API, and refreshes them.

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::dpop::Claims;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::MINUTE;
use oauth2::RefreshToken;
use url::Url;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::token_endpoint::{self, TokenCall};

use crate::operator::Operator;
use crate::state::{Snapshot, State};
use crate::store::operators;

pub struct AuthHeaders {
    /// The value of the `Authorization` header.
    pub authorization: Secret,
    /// The value of the `DPoP` header. It is good for one request.
    pub dpop: String,
}

impl Agent {
    /// The operator's access token. It is bound to the device's key, so send it with [`Agent::headers`].
    /// The network is needed only if the token has expired, or is about to.
    pub async fn access_token(&self) -> Result<Secret> {
        Ok(self.with_live_token().await?.working_operator(self)?.credentials.access_token.clone())
    }

    /// Headers for one request to an app's API. `nonce` is that API's last `DPoP-Nonce`, if it uses them.
    pub async fn headers(&self, method: &str, url: &str, nonce: Option<&str>) -> Result<AuthHeaders> {
        let method: http::Method = method
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| Error::Input(format!("{method:?} is not an HTTP method.")))?;
        let url = Url::parse(url).ok().filter(|url| is_secure(url) && url.as_str().len() <= 8192);
        let url = url.ok_or_else(|| {
            Error::Input(
                "The URL must start with https:// (plain http:// is allowed only to loopback).".into(),
            )
        })?;
        let snapshot = self.with_live_token().await?;
        let token = &snapshot.working_operator(self)?.credentials.access_token;
        let target = format!("{}{}", url.origin().ascii_serialization(), url.path());
        // The time is the hub's, so the API accepts the proof whatever the device's clock says.
        let claims = Claims {
            ath: Some(token.digest()),
            nonce: nonce.map(Into::into),
            ..Claims::new(method.as_str(), &target, snapshot.now.at)
        };
        let keys = &snapshot.identity.keys;
        Ok(AuthHeaders {
            authorization: format!("DPoP {}", token.expose()).into(),
            dpop: self.sign(keys, claims.for_key(keys.public))?,
        })
    }

    async fn with_live_token(&self) -> Result<Snapshot> {
        let snapshot = self.snapshot_for_work()?;
        let operator = snapshot.working_operator(self)?;
        let is_nearly_over =
            snapshot.now.at >= operator.refresh_due().max(operator.lease().tokens.expires_at - MINUTE);
        if !operator.is_stale && !is_nearly_over && !operator.is_from_the_future(snapshot.now.at) {
            return Ok(snapshot);
        }
        match self.shared.signals.until_suspended(self.refresh(operator)).await {
            Ok(()) => self.read_snapshot(),
            Err(Error::Unreachable { .. }) if snapshot.state() == State::Active => Ok(snapshot),
            Err(Error::Refused(reason)) => {
                self.fetch_standing().await;
                self.read_snapshot()?.working_operator(self)?;
                Err(Error::Refused(reason))
            }
            Err(error) => Err(error),
        }
    }

    /// Replaces the tokens that `seen` has, unless another task or process does so first.
    ///
    /// No failure here signs anyone out. The old refresh token is kept until its successor is on disk,
    /// and the hub gives that same successor to a retry.
    pub(crate) async fn refresh(&self, seen: &Operator) -> Result<()> {
        let _lock = self.lock_job("refresh").await;
        let unrefreshed = self.store().read(|conn| {
            let snapshot = self.snapshot(conn)?;
            let stored = operators::get(conn, &snapshot.vault, seen.id())?;
            Ok(stored
                .is_some_and(|stored| stored.token_generation() == seen.token_generation())
                .then_some(snapshot))
        })?;
        let Some(snapshot) = unrefreshed else { return Ok(()) };
        let client = token_endpoint::client(&snapshot.identity);
        let call = TokenCall::new(self, &snapshot.identity);
        let token = RefreshToken::new(seen.credentials.refresh_token.expose().into());
        let issued = call.check(client.exchange_refresh_token(&token).request_async(&call).await)?;

        self.store().write(|tx| {
            // They may have signed out, or in again, while the reply was on its way.
            let stored = operators::get(tx, &snapshot.vault, seen.id())?;
            if let Some(stored) = stored.filter(|stored| {
                stored.token_generation() == seen.token_generation()
                    && issued.credentials.lease.tokens.sid == seen.sid()
            }) {
                operators::save(
                    tx,
                    &snapshot.vault,
                    &Operator { credentials: issued.credentials.clone(), is_stale: false, ..stored },
                )?;
                issued.correct_time(tx, &self.host().clock.read())?;
            }
            Ok(())
        })?;
        self.announce_change();
        Ok(())
    }
}
