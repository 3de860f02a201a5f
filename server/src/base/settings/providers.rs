//! One identity provider's settings.

use std::collections::BTreeMap;
use std::path::PathBuf;

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::ids::Uuid;
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;
use url::Url;

use super::{flag, list};
use crate::base::text::{Email, Name};

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "RawProviderSettings")]
pub struct ProviderSettings {
    /// On the picker's button.
    pub name: String,
    /// For Entra, the authority that tenants' issuers start with.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Secret,
    pub kind: ProviderKind,
    pub require_mfa: bool,
    /// Entra publishes an app's own signing key only to those who name the app.
    pub custom_signing_key: bool,
    pub sign_out: Option<SignOutSettings>,
}

/// How to end a leaver's sessions at the provider.
#[derive(Clone, Debug)]
pub struct SignOutSettings {
    pub api_url: Url,
    /// For Google only: a service account's key file, and the admin whom it acts as.
    pub service_account: Option<(PathBuf, Email)>,
}

#[derive(Clone, Debug)]
pub enum ProviderKind {
    /// The tenants that may sign in, each with the domains that it is trusted for.
    Entra {
        tenants: BTreeMap<Uuid, Vec<String>>,
    },
    /// Unless `domains` is empty, only those Workspaces may sign in.
    Google {
        domains: Vec<String>,
    },
    /// Any other OpenID provider, trusted for verified addresses in these domains.
    Oidc {
        domains: Vec<String>,
    },
    GitHub {
        api_url: Url,
    },
    /// The hub's own passwords. It is built in, and never in the settings.
    Local,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum ProviderType {
    Entra,
    Google,
    Oidc,
    GitHub,
}

#[derive(Deserialize)]
struct Domains(#[serde(deserialize_with = "list")] Vec<String>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawProviderSettings {
    kind: ProviderType,
    name: Option<Name>,
    issuer: Option<String>,
    client_id: Name,
    client_secret: Secret,
    #[serde(default)]
    tenants: BTreeMap<String, Domains>,
    domains: Option<Domains>,
    #[serde(default, deserialize_with = "flag")]
    require_mfa: bool,
    #[serde(default, deserialize_with = "flag")]
    custom_signing_key: bool,
    #[serde(default, deserialize_with = "flag")]
    sign_out: bool,
    api_url: Option<Url>,
    service_account_file: Option<PathBuf>,
    admin_email: Option<Email>,
}

impl RawProviderSettings {
    fn sign_out(&self) -> Result<Option<SignOutSettings>, &'static str> {
        let service_account = self.service_account_file.clone().zip(self.admin_email.clone());
        let default_url = match (&self.kind, &service_account) {
            _ if !self.sign_out => return Ok(None),
            (ProviderType::Entra, None) => "https://graph.microsoft.com",
            (ProviderType::Google, Some(_)) => "https://admin.googleapis.com",
            (ProviderType::Entra, Some(_)) => return Err("service_account_file is for a google provider"),
            (ProviderType::Google, None) => {
                return Err("sign_out at Google needs service_account_file and admin_email");
            }
            (ProviderType::Oidc | ProviderType::GitHub, _) => {
                return Err("sign_out works only with entra and google");
            }
        };
        let api_url = self.api_url.clone().or(default_url.parse().ok()).filter(is_secure);
        Ok(Some(SignOutSettings {
            api_url: api_url.ok_or("api_url must be an https:// URL")?,
            service_account,
        }))
    }
}

impl TryFrom<RawProviderSettings> for ProviderSettings {
    type Error = String;

    fn try_from(raw: RawProviderSettings) -> Result<Self, String> {
        let sign_out = raw.sign_out()?;
        let (kind, name, issuer) = match (raw.kind, raw.tenants.is_empty(), raw.domains) {
            (ProviderType::Entra, false, None) => {
                let tenants =
                    raw.tenants.into_iter().map(|(id, domains)| match id.replace('_', "-").parse() {
                        Ok(tenant) => Ok((tenant, domains.0)),
                        Err(_) => Err(format!("the tenant {id:?} must be given by its directory id, a GUID")),
                    });
                let kind = ProviderKind::Entra { tenants: tenants.collect::<Result<_, _>>()? };
                (kind, "Microsoft", Some("https://login.microsoftonline.com"))
            }
            (ProviderType::Entra, ..) => {
                return Err("an entra provider needs tenants, and lists its domains there".into());
            }
            (ProviderType::Google, true, domains) => (
                ProviderKind::Google { domains: domains.map(|domains| domains.0).unwrap_or_default() },
                "Google",
                Some("https://accounts.google.com"),
            ),
            (ProviderType::Google, ..) => return Err("a google provider takes no tenants".into()),
            (ProviderType::Oidc, true, Some(domains)) => {
                (ProviderKind::Oidc { domains: domains.0 }, "your company", None)
            }
            (ProviderType::Oidc, ..) => {
                return Err("an oidc provider needs domains, and takes no tenants".into());
            }
            (ProviderType::GitHub, true, None) => {
                if raw.require_mfa {
                    return Err(
                        "GitHub gives no evidence of a second factor, so require_mfa would refuse everyone"
                            .into(),
                    );
                }
                let api_url = raw.api_url.or("https://api.github.com".parse().ok()).filter(is_secure);
                (
                    ProviderKind::GitHub { api_url: api_url.ok_or("api_url must be an https:// URL")? },
                    "GitHub",
                    Some("https://github.com"),
                )
            }
            (ProviderType::GitHub, ..) => {
                return Err("a github provider takes no tenants and no domains".into());
            }
        };
        let issuer = raw.issuer.or(issuer.map(Into::into)).ok_or("an oidc provider needs an issuer")?;
        if !Url::parse(&issuer).is_ok_and(|url| is_secure(&url)) {
            return Err(
                "the issuer must be an https:// URL (plain http:// is allowed only to loopback)".into()
            );
        }
        if raw.client_secret.expose().is_empty() {
            return Err("client_secret is empty".into());
        }
        Ok(Self {
            name: raw.name.map_or_else(|| name.into(), |name| name.to_string()),
            issuer,
            client_id: raw.client_id.to_string(),
            client_secret: raw.client_secret,
            kind,
            require_mfa: raw.require_mfa,
            custom_signing_key: raw.custom_signing_key,
            sign_out,
        })
    }
}

impl ProviderSettings {
    pub fn local() -> Self {
        Self {
            name: "email and password".into(),
            issuer: String::new(),
            client_id: String::new(),
            client_secret: "".into(),
            kind: ProviderKind::Local,
            require_mfa: false,
            custom_signing_key: false,
            sign_out: None,
        }
    }

    /// Whether anyone can open an account at this provider, and it cannot be made to ask who is signing in.
    pub fn is_outside(&self) -> bool {
        matches!(self.kind, ProviderKind::Google { .. } | ProviderKind::GitHub { .. })
    }
}
