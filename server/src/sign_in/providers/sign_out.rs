//! Ends a leaver's sessions at the provider: through Microsoft Graph, or Google's Directory API.

use std::path::Path;

use fieldpass_protocol::jws::Unsigned;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use http::{Request, StatusCode, header};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use serde_json::json;
use url::Url;

use super::ProviderClient;
use super::errors::explain;
use crate::base::outbound::{CallError, DeliveryError, form_post};
use crate::base::settings::SignOutSettings;
use crate::base::text::Email;
use crate::platform::keys::rsa::RsaKey;

const DIRECTORY_SCOPE: &str = "https://www.googleapis.com/auth/admin.directory.user.security";

/// A Google service account that may act as one of the Workspace's admins.
pub struct ServiceAccount {
    email: String,
    key_id: String,
    key: RsaKey,
    token_uri: Url,
    admin: Email,
}

impl ServiceAccount {
    pub fn load(file: &Path, admin: Email) -> std::io::Result<Self> {
        #[derive(Deserialize)]
        struct KeyFile {
            client_email: String,
            private_key_id: String,
            private_key: Secret,
            token_uri: Url,
        }
        let not_a_key =
            |cause: &str| std::io::Error::other(format!("it is not a service account's JSON key: {cause}"));
        let bytes = std::fs::read(file)?;
        let text = fieldpass_protocol::text::decode(&bytes).map_err(std::io::Error::other)?;
        // The parser's own message could quote the key.
        let read: KeyFile = serde_json::from_str(&text)
            .map_err(|_| not_a_key("it needs client_email, private_key_id, private_key and token_uri"))?;
        let der = PrivatePkcs8KeyDer::from_pem_slice(read.private_key.expose().as_bytes())
            .map_err(|_| not_a_key("private_key is not in PEM form"))?;
        let key = RsaKey::from_pkcs8(der.secret_pkcs8_der()).map_err(|cause| not_a_key(&cause))?;
        Ok(Self {
            email: read.client_email,
            key_id: read.private_key_id,
            key,
            token_uri: read.token_uri,
            admin,
        })
    }

    /// RFC 7523.
    fn assertion(&self, now: Timestamp) -> Result<String, DeliveryError> {
        let claims = json!({
            "iss": self.email,
            "sub": self.admin,
            "aud": self.token_uri,
            "scope": DIRECTORY_SCOPE,
            "iat": now.seconds(),
            "exp": (now + 10 * MINUTE).seconds(),
        });
        let header = json!({ "alg": "RS256", "typ": "JWT", "kid": self.key_id });
        self.key.sign(Unsigned::new(&header, &claims)).map_err(DeliveryError::temporary)
    }
}

impl ProviderClient {
    pub async fn sign_out(&self, subject: &str, now: Timestamp) -> Result<(), DeliveryError> {
        let Some(SignOutSettings { api_url, .. }) = &self.settings.sign_out else {
            return Err(DeliveryError::permanent("sign_out has been turned off"));
        };
        let (token, path) = match &self.service_account {
            Some(account) => {
                let grant = "urn:ietf:params:oauth:grant-type:jwt-bearer";
                let fields = [("grant_type", grant), ("assertion", &account.assertion(now)?)];
                let token = self.api_token(&account.token_uri, &fields, now).await?;
                (token, vec!["admin", "directory", "v1", "users", subject, "signOut"])
            }
            None => {
                let (tenant, object) = subject
                    .split_once('/')
                    .ok_or_else(|| DeliveryError::permanent("the subject is not Entra's"))?;
                (
                    self.graph_token(tenant, api_url, now).await?,
                    vec!["v1.0", "users", object, "revokeSignInSessions"],
                )
            }
        };
        let mut url = api_url.clone();
        url.path_segments_mut()
            .map_err(|()| DeliveryError::permanent("api_url has no path"))?
            .pop_if_empty()
            .extend(path);
        let request = Request::post(url.as_str())
            .header(header::AUTHORIZATION, format!("Bearer {}", token.expose()))
            .header(header::CONTENT_LENGTH, 0)
            .body(Vec::new());
        let reply = self.call(request.map_err(CallError::from)?).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            return Err(DeliveryError::permanent("the provider's directory has no such account"));
        }
        DeliveryError::unless_success(&reply, now)
    }

    /// An app's own token comes only from one tenant's endpoint, never from the shared one.
    async fn graph_token(&self, tenant: &str, graph: &Url, now: Timestamp) -> Result<Secret, DeliveryError> {
        let mut endpoint = self
            .metadata(None, now)
            .await
            .map_err(DeliveryError::temporary)?
            .endpoints
            .token_endpoint
            .clone();
        endpoint.set_path(&endpoint.path().replace("/organizations/", &format!("/{tenant}/")));
        let fields = [
            ("grant_type", "client_credentials"),
            ("client_id", &self.settings.client_id),
            ("client_secret", self.settings.client_secret.expose()),
            ("scope", &format!("{}/.default", graph.origin().ascii_serialization())),
        ];
        self.api_token(&endpoint, &fields, now).await
    }

    async fn api_token(
        &self,
        endpoint: &Url,
        fields: &[(&str, &str)],
        now: Timestamp,
    ) -> Result<Secret, DeliveryError> {
        #[derive(Default, Deserialize)]
        struct ApiTokenReply {
            access_token: Option<Secret>,
            error: Option<String>,
            error_description: Option<String>,
        }
        let reply = self.call(form_post(endpoint, fields)?).await?;
        let read: ApiTokenReply = serde_json::from_slice(reply.body()).unwrap_or_default();
        DeliveryError::unless_success(&reply, now).map_err(|failure| {
            let why = read.error.as_ref().map(|error| explain(error, read.error_description.as_deref()));
            DeliveryError {
                cause: format!("no token: {}. {}", failure.cause, why.unwrap_or_default()),
                ..failure
            }
        })?;
        read.access_token.ok_or_else(|| DeliveryError::temporary("its token reply has no access_token"))
    }
}
