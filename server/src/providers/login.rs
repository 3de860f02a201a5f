//! The two halves of a sign-in at the provider: sending the person there, and redeeming the code.

use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::Timestamp;
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType,
};
use oauth2::{
    AsyncHttpClient, AuthType, AuthUrl, AuthorizationCode, Client, ClientId, ClientSecret, CsrfToken,
    EndpointNotSet, EndpointSet, ExtraTokenFields, HttpRequest, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, RequestTokenError, Scope, StandardRevocableToken, StandardTokenResponse, TokenUrl,
};
use serde::{Deserialize, Serialize};
use url::Url;

use super::discovery::Endpoints;
use super::{Identity, Provider, ProviderError};
use crate::outbound::{CallError, Calling};
use crate::settings::ProviderKind;

/// What the hub must remember between the two halves.
#[derive(Serialize, Deserialize)]
pub struct Challenge {
    verifier: Secret,
    pub(super) nonce: String,
    /// Set when the person had to be asked again.
    pub(super) asked_at: Option<Timestamp>,
}

pub struct LoginOptions<'a> {
    pub hint: Option<&'a str>,
    /// Ask who they are even if the browser is signed in at the provider.
    pub ask_again: bool,
}

impl Challenge {
    pub fn new(options: &LoginOptions<'_>, now: Timestamp) -> Self {
        Self {
            verifier: Secret::generate(),
            nonce: fieldpass_protocol::random::text::<16>(),
            asked_at: options.ask_again.then_some(now),
        }
    }

    fn verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.verifier.expose().into())
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct WithIdToken {
    id_token: Secret,
}

impl ExtraTokenFields for WithIdToken {}

type OidcClient<Endpoint> = Client<
    BasicErrorResponse,
    StandardTokenResponse<WithIdToken, BasicTokenType>,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    Endpoint,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    Endpoint,
>;

impl<'c> AsyncHttpClient<'c> for Provider {
    type Error = CallError;
    type Future = Calling<'c>;

    fn call(&'c self, request: HttpRequest) -> Calling<'c> {
        Box::pin(Provider::call(self, request))
    }
}

impl Provider {
    fn client(&self, endpoints: &Endpoints) -> OidcClient<EndpointSet> {
        // Providers disagree on how a secret is escaped in the Basic header. In the body they agree.
        let takes_post = endpoints
            .token_endpoint_auth_methods_supported
            .iter()
            .any(|method| method == "client_secret_post");
        OidcClient::<EndpointNotSet>::new(ClientId::new(self.settings.client_id.clone()))
            .set_client_secret(ClientSecret::new(self.settings.client_secret.expose().into()))
            .set_auth_type(if takes_post { AuthType::RequestBody } else { AuthType::BasicAuth })
            .set_auth_uri(AuthUrl::from_url(endpoints.authorization_endpoint.clone()))
            .set_token_uri(TokenUrl::from_url(endpoints.token_endpoint.clone()))
            .set_redirect_uri(RedirectUrl::from_url(self.callback.clone()))
    }

    pub async fn login_url(
        &self,
        state: String,
        challenge: &Challenge,
        options: &LoginOptions<'_>,
        now: Timestamp,
    ) -> Result<Url, ProviderError> {
        let client = self.client(&self.known(None, now).await?.endpoints);
        let mut request = client
            .authorize_url(|| CsrfToken::new(state))
            .add_scopes(["openid", "email", "profile"].map(|scope| Scope::new(scope.into())))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&challenge.verifier()))
            .add_extra_param("nonce", &challenge.nonce);
        if let Some(hint) = options.hint {
            request = request.add_extra_param("login_hint", hint);
        }
        if options.ask_again {
            request = match self.settings.kind {
                ProviderKind::Entra { .. } => request.add_extra_param("prompt", "login"),
                // The nearest that Google offers.
                ProviderKind::Google => request.add_extra_param("prompt", "select_account"),
                // With max_age the provider must say when the person last authenticated.
                ProviderKind::Oidc { .. } => {
                    request.add_extra_param("prompt", "login").add_extra_param("max_age", "0")
                }
            };
        }
        Ok(request.url().0)
    }

    pub async fn redeem(
        &self,
        code: String,
        challenge: &Challenge,
        now: Timestamp,
    ) -> Result<Identity, ProviderError> {
        let client = self.client(&self.known(None, now).await?.endpoints);
        let exchange =
            client.exchange_code(AuthorizationCode::new(code)).set_pkce_verifier(challenge.verifier());
        let tokens = exchange.request_async(self).await.map_err(|error| match error {
            RequestTokenError::ServerResponse(refusal) => {
                ProviderError::Refused(format!("it refused the code: {refusal}"))
            }
            RequestTokenError::Request(error) => error.into(),
            RequestTokenError::Parse(error, _) => {
                ProviderError::Unreachable(format!("its token reply is not valid: {error}"))
            }
            RequestTokenError::Other(cause) => ProviderError::Unreachable(cause),
        })?;
        let claims = self.verify(tokens.extra_fields().id_token.expose(), challenge, now).await?;
        claims.identity(&self.settings.kind).map_err(ProviderError::Refused)
    }
}
