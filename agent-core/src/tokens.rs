//! Access tokens for an app's own API, and the refresh that keeps them alive.

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::dpop::Claims;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::MINUTE;
use oauth2::RefreshToken;
use url::Url;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::hub_client::PATIENT_TURN;
use crate::operator::Operator;
use crate::state::{Situation, State};
use crate::store::operators;
use crate::token_endpoint::{self, TokenCall};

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
        Ok(self.with_live_token().await?.working(self)?.credentials.access_token.clone())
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
        let situation = self.with_live_token().await?;
        let token = &situation.working(self)?.credentials.access_token;
        let target = format!("{}{}", url.origin().ascii_serialization(), url.path());
        // The time is the hub's, so the API accepts the proof whatever the device's clock says.
        let claims = Claims {
            ath: Some(token.digest()),
            nonce: nonce.map(Into::into),
            ..Claims::new(method.as_str(), &target, situation.now.at)
        };
        let keys = &situation.identity.keys;
        Ok(AuthHeaders {
            authorization: format!("DPoP {}", token.expose()).into(),
            dpop: self.sign(keys, claims.for_key(keys.public))?,
        })
    }

    async fn with_live_token(&self) -> Result<Situation> {
        let situation = self.at_work()?;
        let operator = situation.working(self)?;
        let is_nearly_over =
            situation.now.at >= operator.refresh_due().max(operator.lease().tokens.expires_at - MINUTE);
        if !operator.is_stale && !is_nearly_over {
            return Ok(situation);
        }
        match self.shared.signals.until_suspended(self.refresh(operator)).await {
            Ok(()) => self.observe(),
            Err(Error::Unreachable { .. }) if situation.state() == State::Active => Ok(situation),
            Err(Error::Refused(reason)) => {
                self.learn_standing().await;
                self.observe()?.working(self)?;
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
        let _turn = self.take_turn("refresh", PATIENT_TURN).await;
        let (situation, stored) = self.store().read(|conn| {
            let situation = self.situation(conn)?;
            let stored = operators::get(conn, &situation.vault, seen.id())?;
            Ok((situation, stored))
        })?;
        if stored.is_none_or(|stored| stored.issue() != seen.issue()) {
            return Ok(());
        }
        let (client, call) =
            (token_endpoint::client(&situation.identity), TokenCall::new(self, &situation.identity));
        let token = RefreshToken::new(seen.credentials.refresh_token.expose().into());
        let granted = call.check(client.exchange_refresh_token(&token).request_async(&call).await)?;

        self.store().write(|tx| {
            // They may have signed out, or in again, while the reply was on its way.
            let stored = operators::get(tx, &situation.vault, seen.id())?;
            if let Some(stored) = stored.filter(|stored| {
                stored.issue() == seen.issue() && granted.credentials.lease.tokens.sid == seen.sid()
            }) {
                operators::save(
                    tx,
                    &situation.vault,
                    &Operator { credentials: granted.credentials.clone(), is_stale: false, ..stored },
                )?;
                granted.correct_time(tx, &self.host().clock.read())?;
            }
            Ok(())
        })?;
        self.announce_change();
        Ok(())
    }
}
