//! What every grant starts from: an authenticated client, its proof and a transaction.

use fieldpass_protocol::ids::{OrgId, UserId};
use fieldpass_protocol::secret::Secret;

use super::clients::Client;
use super::dpop::{Proof, ProofError};
use super::error::TokenError;
use super::refresh_token::RefreshToken;
use crate::access::apps::App;
use crate::access::state::AccessState;
use crate::base::db::Tx;
use crate::platform::audit::Actor;
use crate::platform::error::OpError;
use crate::platform::limits::rates::{self, RateSubject};
use crate::platform::origin::Origin;
use crate::sign_in::{codes, sessions};

/// An authenticated client's request. Its transaction is rolled back unless a grant commits it.
pub struct Exchange<'a> {
    pub state: &'a AccessState,
    pub tx: Tx,
    pub app: App,
    pub proof: Option<Proof>,
    pub origin: Origin,
}

impl<'a> Exchange<'a> {
    /// The app is read in the transaction, so a change to its rules or its secret is seen whole or not at all.
    pub async fn begin(
        state: &'a AccessState,
        client: &Client,
        grant: &GrantRequest,
        proof: Option<Proof>,
        origin: Origin,
    ) -> Result<Self, TokenError> {
        if let GrantRequest::Refresh(token) = grant {
            rates::take(
                &state.rates,
                RateSubject::Refreshing(token.session, proof.as_ref().map(|proof| proof.jkt)),
            )
            .await?;
        }
        let mut tx = state.db.begin_grouped().await?;
        match grant {
            GrantRequest::Refresh(token) => sessions::hold_access(&mut tx, token.session).await?,
            GrantRequest::Code { code, .. } => codes::hold_access(&mut tx, code).await?,
            // Only the app's own rules decide this one.
            GrantRequest::ClientCredentials => {}
        }
        let app = client.authenticate(&mut tx).await?;
        if app.on_devices() && proof.is_none() {
            return Err(OpError::from(ProofError::Missing).into());
        }
        Ok(Self { state, tx, app, proof, origin })
    }

    pub async fn spend_proof(&mut self) -> Result<(), OpError> {
        match &self.proof {
            Some(proof) => proof.spend(&mut self.tx).await,
            None => Ok(()),
        }
    }

    pub fn actor(&self, org: OrgId, user: UserId) -> Actor {
        Actor { org, user: Some(user), origin: self.origin.clone(), now: self.state.now() }
    }

    /// Commits before returning the error, so that a refusal keeps its audit entry and its revocations.
    pub async fn refuse<T>(self, error: TokenError) -> Result<T, TokenError> {
        self.tx.commit().await?;
        Err(error)
    }
}

pub enum GrantRequest {
    Refresh(RefreshToken),
    Code { code: Secret, redirect_uri: String, verifier: Option<Secret> },
    ClientCredentials,
}
