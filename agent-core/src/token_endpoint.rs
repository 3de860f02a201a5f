//! Calls the hub's OAuth token endpoint, and verifies the tokens and lease that it returns.

use std::pin::Pin;
use std::sync::Mutex;

use fieldpass_protocol::address;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::lease::{Lease, TokenBinding};
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType,
};
use oauth2::{
    AsyncHttpClient, AuthUrl, Client, ClientId, EndpointNotSet, EndpointSet, ExtraTokenFields, HttpRequest,
    HttpResponse, RequestTokenError, StandardRevocableToken, StandardTokenResponse, TokenResponse, TokenUrl,
};
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use crate::agent::{Agent, locked};
use crate::error::{Error, Result};
use crate::host::Reading;
use crate::hub_client::{Call, Reply};
use crate::operator::Credentials;
use crate::store::metadata::{self, ChainState, Identity};

#[derive(Debug, Serialize, Deserialize)]
pub struct WithLease {
    lease: String,
    policies: Option<String>,
}

impl ExtraTokenFields for WithLease {}

type Tokens = StandardTokenResponse<WithLease, BasicTokenType>;

type HubClient<Endpoint> = Client<
    BasicErrorResponse,
    Tokens,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    Endpoint,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    Endpoint,
>;

pub fn client(identity: &Identity) -> HubClient<EndpointSet> {
    HubClient::<EndpointNotSet>::new(ClientId::new(identity.certified.app.to_string()))
        .set_auth_uri(AuthUrl::from_url(identity.hub.url(address::AUTHORIZE)))
        .set_token_uri(TokenUrl::from_url(identity.hub.url(address::TOKEN)))
}

/// Carries one token request with a DPoP proof, and remembers which proof was answered.
pub struct TokenCall<'a> {
    agent: &'a Agent,
    identity: &'a Identity,
    answered: Mutex<Option<Reply>>,
}

impl<'c> AsyncHttpClient<'c> for TokenCall<'_> {
    type Error = Error;
    type Future = Pin<Box<dyn Future<Output = Result<HttpResponse>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(async move {
            let call = Call::post(address::TOKEN, "application/x-www-form-urlencoded", request.into_body());
            let mut reply = self.agent.call_with_retries(self.identity.into(), &call).await?;
            let response = HttpResponse::new(std::mem::take(&mut reply.body));
            *locked(&self.answered) = Some(reply);
            Ok(response)
        })
    }
}

pub struct IssuedTokens {
    pub credentials: Credentials,
    sent: Reading,
}

impl IssuedTokens {
    /// Corrects the estimate of the hub's time from the time at which the lease was issued.
    pub fn correct_time(&self, tx: &Connection, clock: &Reading) -> Result<()> {
        let chain_state: ChainState = metadata::require(tx)?;
        metadata::set(
            tx,
            &ChainState {
                time: chain_state.time.corrected(self.credentials.lease.issued_at, &self.sent, clock),
                ..chain_state
            },
        )
    }
}

impl<'a> TokenCall<'a> {
    pub fn new(agent: &'a Agent, identity: &'a Identity) -> Self {
        Self { agent, identity, answered: Mutex::default() }
    }

    /// Accepts tokens only with a lease that the hub signed for this device, this request and these tokens.
    pub fn check(
        &self,
        result: Result<Tokens, RequestTokenError<Error, BasicErrorResponse>>,
    ) -> Result<IssuedTokens> {
        let tokens = result.map_err(|error| match error {
            RequestTokenError::Request(error) => error,
            _ => Error::unverified("it is not a token response"),
        })?;
        let reply = locked(&self.answered).take().ok_or_else(|| Error::unverified("nothing was asked"))?;
        let signed_lease = tokens.extra_fields().lease.clone();
        let (lease, epoch): (Lease, _) =
            self.identity.root.verify_since(self.identity.epoch, &signed_lease).map_err(Error::unverified)?;
        reply.check_answers(&lease.tokens.proof)?;
        let access = tokens.access_token().secret();
        let refresh = tokens.refresh_token().map_or("", |token| token.secret());
        if lease.device != self.identity.device()
            || refresh.is_empty()
            || lease.tokens.digest != TokenBinding::digest(access, refresh)
        {
            return Err(Error::unverified("its lease is for other tokens"));
        }
        let policies = tokens.extra_fields().policies.clone();
        if lease.judged.as_ref().map(|judged| judged.policies)
            != policies.as_ref().map(|json| Digest::of(json.as_bytes()))
        {
            return Err(Error::unverified("its lease is for other policies"));
        }
        Ok(IssuedTokens {
            credentials: Credentials {
                access_token: access.into(),
                refresh_token: refresh.into(),
                lease,
                signed_lease,
                policies,
                epoch,
            },
            sent: reply.sent,
        })
    }
}
