//! One identity provider's settings.

use std::collections::BTreeMap;

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::ids::Uuid;
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;
use url::Url;

use super::list;
use crate::text::Name;

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct ProviderSettings {
    /// On the picker's button.
    pub name: String,
    /// For Entra, the authority that tenants' issuers start with.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Secret,
    pub kind: ProviderKind,
}

#[derive(Clone, Debug)]
pub enum ProviderKind {
    /// The tenants that may sign in, each with the domains that it is trusted for.
    Entra {
        tenants: BTreeMap<Uuid, Vec<String>>,
    },
    Google,
    /// Any other OpenID provider, trusted for verified addresses in these domains.
    Oidc {
        domains: Vec<String>,
    },
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Entra,
    Google,
    Oidc,
}

#[derive(Deserialize)]
struct Domains(#[serde(deserialize_with = "list")] Vec<String>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    kind: Kind,
    name: Option<Name>,
    issuer: Option<String>,
    client_id: Name,
    client_secret: Secret,
    #[serde(default)]
    tenants: BTreeMap<String, Domains>,
    domains: Option<Domains>,
}

impl TryFrom<Written> for ProviderSettings {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let (kind, name, issuer) = match (written.kind, written.tenants.is_empty(), written.domains) {
            (Kind::Entra, false, None) => {
                let tenants =
                    written.tenants.into_iter().map(|(id, domains)| match id.replace('_', "-").parse() {
                        Ok(tenant) => Ok((tenant, domains.0)),
                        Err(_) => Err(format!("the tenant {id:?} must be given by its directory id, a GUID")),
                    });
                let kind = ProviderKind::Entra { tenants: tenants.collect::<Result<_, _>>()? };
                (kind, "Microsoft", Some("https://login.microsoftonline.com"))
            }
            (Kind::Entra, ..) => {
                return Err("an entra provider needs tenants, and lists its domains there".into());
            }
            (Kind::Google, true, None) => {
                (ProviderKind::Google, "Google", Some("https://accounts.google.com"))
            }
            (Kind::Google, ..) => return Err("a google provider takes neither tenants nor domains".into()),
            (Kind::Oidc, true, Some(domains)) => {
                (ProviderKind::Oidc { domains: domains.0 }, "your company", None)
            }
            (Kind::Oidc, ..) => return Err("an oidc provider needs domains, and takes no tenants".into()),
        };
        let issuer = written.issuer.or(issuer.map(Into::into)).ok_or("an oidc provider needs an issuer")?;
        if !Url::parse(&issuer).is_ok_and(|url| is_secure(&url)) {
            return Err(
                "the issuer must be an https:// URL (plain http:// is allowed only to loopback)".into()
            );
        }
        if written.client_secret.expose().is_empty() {
            return Err("client_secret is empty".into());
        }
        Ok(Self {
            name: written.name.map_or_else(|| name.into(), |name| name.to_string()),
            issuer,
            client_id: written.client_id.to_string(),
            client_secret: written.client_secret,
            kind,
        })
    }
}

impl ProviderSettings {
    pub fn is_google(&self) -> bool {
        matches!(self.kind, ProviderKind::Google)
    }
}
