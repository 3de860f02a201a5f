//! Sign-in through the system's browser, with PKCE (RFC 8252).
//!
//! It has two halves, and what lies between them is on disk: a phone may well kill the app while the
//! browser is in front.

use std::collections::HashMap;

use fieldpass_protocol::json;
use fieldpass_protocol::limits::{KIB, OPERATORS};
use fieldpass_protocol::random;
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::sync::Reason;
use oauth2::{AuthorizationCode, CsrfToken, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, Scope};
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::agent::Agent;
use crate::error::{Error, Result};
use crate::hub_client::printable;
use crate::hub_time::Uptime;
use crate::operator::Operator;
use crate::state::{Situation, not_allowed};
use crate::status::SignedIn;
use crate::store::metadata::{self, Logins, Shift, SignOuts};
use crate::store::operators;
use crate::token_endpoint::{self, Granted, TokenCall};
use crate::vault::Vault;

const CONTEXT: &[u8] = b"logins";
/// An impatient thumb starts several.
const REMEMBERED: usize = 8;
const REDIRECT_BYTES: usize = 8 * KIB;

#[derive(Clone, Serialize, Deserialize)]
struct Begun {
    state: String,
    verifier: Secret,
    redirect: RedirectUrl,
}

impl Begun {
    fn verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.verifier.expose().into())
    }
}

fn begun(conn: &Connection, vault: &Vault) -> Result<Vec<Begun>> {
    let opened = metadata::get(conn)?.and_then(|Logins(sealed)| vault.secrets.open(CONTEXT, &sealed).ok());
    Ok(opened.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default())
}

fn save_begun(tx: &Connection, vault: &Vault, logins: &[Begun]) -> Result<()> {
    match logins {
        [] => metadata::remove::<Logins>(tx),
        _ => metadata::set(tx, &Logins(vault.secrets.seal(CONTEXT, json::to_string(&logins).as_bytes()))),
    }
}

/// Returns whether it was still there.
fn take_begun(tx: &Connection, vault: &Vault, state: &str) -> Result<bool> {
    let (taken, rest): (Vec<_>, Vec<_>) =
        begun(tx, vault)?.into_iter().partition(|login| login.state == state);
    save_begun(tx, vault, &rest).map(|()| !taken.is_empty())
}

fn not_awaited() -> Error {
    Error::Input(
        "This device is not waiting for that sign-in: it has finished, or began elsewhere. Start again."
            .into(),
    )
}

impl Agent {
    /// Returns the address to open in the browser, which will come back to `redirect`. Needs no network.
    pub fn begin_login(&self, redirect: &str, hint: Option<&str>) -> Result<Url> {
        let redirect = RedirectUrl::new(redirect.into())
            .map_err(|cause| Error::Input(format!("The redirect is not a URL: {cause}.")))?;
        let hint = hint.map(str::trim).filter(|hint| !hint.is_empty());
        if hint.is_some_and(|hint| hint.len() > 254 || hint.contains(char::is_control)) {
            return Err(Error::Input("The hint must be an email address of at most 254 bytes.".into()));
        }
        let login = Begun { state: random::text::<16>(), verifier: Secret::generate(), redirect };
        let identity = self.store().write(|tx| {
            let Situation { identity, vault, .. } = self.situation(tx)?;
            let mut logins = begun(tx, &vault)?;
            logins.insert(0, login.clone());
            logins.truncate(REMEMBERED);
            save_begun(tx, &vault, &logins).map(|()| identity)
        })?;
        let client = token_endpoint::client(&identity).set_redirect_uri(login.redirect.clone());
        let request = client
            .authorize_url(|| CsrfToken::new(login.state.clone()))
            .add_scope(Scope::new("offline_access".into()))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&login.verifier()))
            .add_extra_param("dpop_jkt", identity.certified.jkt.to_string());
        Ok(hint
            .into_iter()
            .fold(request, |request, hint| request.add_extra_param("login_hint", hint))
            .url()
            .0)
    }

    /// Takes the address that the browser came back to, once. The operator becomes the current one, and
    /// others stay signed in. If the hub cannot be reached, it may be repeated for two minutes.
    pub async fn finish_login(&self, redirected_to: &str) -> Result<SignedIn> {
        let url = Some(redirected_to.trim())
            .filter(|url| url.len() <= REDIRECT_BYTES)
            .and_then(|url| Url::parse(url).ok());
        let url = url.ok_or_else(|| {
            Error::Input(format!("The redirect is not a URL of at most {} KiB.", REDIRECT_BYTES / KIB))
        })?;
        let query: HashMap<_, _> = url.query_pairs().collect();
        let get = |name: &str| query.get(name).map(AsRef::as_ref);
        let (situation, login) = self.store().read(|conn| {
            let situation = self.situation(conn)?;
            let login = begun(conn, &situation.vault)?
                .into_iter()
                .find(|login| Some(login.state.as_str()) == get("state"));
            Ok((situation, login.ok_or_else(not_awaited)?))
        })?;
        let identity = &situation.identity;
        // RFC 9207.
        if get("iss") != Some(identity.hub.as_str()) {
            return Err(Error::Input(
                "The redirect does not come from this device's hub, or is cut short.".into(),
            ));
        }

        let granted = match (get("code"), get("error")) {
            (Some(code), None) => {
                let (client, call) = (
                    token_endpoint::client(identity).set_redirect_uri(login.redirect.clone()),
                    TokenCall::new(self, identity),
                );
                let exchange = client
                    .exchange_code(AuthorizationCode::new(code.into()))
                    .set_pkce_verifier(login.verifier());
                call.check(exchange.request_async(&call).await)
            }
            (_, error) => {
                let code = get("error_code").or(error).unwrap_or("no_code");
                Err(Error::Denied(Reason::new(
                    printable(code),
                    printable(get("error_description").unwrap_or("The sign-in was refused.")),
                )))
            }
        };
        let granted = match granted {
            Err(Error::Denied(reason) | Error::Refused(reason)) => {
                self.store().write(|tx| take_begun(tx, &situation.vault, &login.state))?;
                self.learn_standing().await;
                return Err(Error::Denied(reason));
            }
            granted => granted?,
        };
        let signed_in = self.store().write(|tx| self.admit(tx, &login, &granted))?;
        self.shared.signals.stir();
        self.announce_change();
        signed_in
    }

    /// The inner error is a refusal whose changes must still be committed.
    fn admit(&self, tx: &Connection, login: &Begun, granted: &Granted) -> Result<Result<SignedIn>> {
        let situation = self.situation(tx)?;
        let (vault, lease) = (&situation.vault, &granted.credentials.lease);
        let end = |sid| metadata::update(tx, |SignOuts(ended)| ended.push(sid));
        let others = operators::all(tx, vault)?;
        let earlier = others.iter().find(|operator| operator.id() == lease.operator.id);
        // A sign-out while the reply was on its way has cancelled this.
        if !take_begun(tx, vault, &login.state)? {
            // Or another process has finished this very sign-in, which must then stand.
            let is_in_use = earlier.is_some_and(|earlier| earlier.sid() == lease.tokens.sid);
            return if is_in_use { Ok(()) } else { end(lease.tokens.sid) }.map(|()| Err(not_awaited()));
        }
        if earlier.is_none() && others.len() >= OPERATORS {
            let message = format!(
                "{OPERATORS} operators are signed in on this device, which is the limit. Sign one out first."
            );
            return end(lease.tokens.sid).map(|()| Err(not_allowed(situation.state(), message)));
        }
        // The hub leaves the earlier sign-in alone, since it cannot know that its reply arrived.
        earlier.map(|earlier| end(earlier.sid())).transpose()?;
        let operator = Operator {
            credentials: granted.credentials.clone(),
            paused: None,
            is_stale: false,
            pin: earlier.and_then(|earlier| earlier.pin.clone()).map(|pin| pin.with_tries(0)),
            documents_key: earlier.map_or_else(SealKey::generate, |earlier| earlier.documents_key.clone()),
        };
        operators::save(tx, vault, &operator)?;
        granted.correct_time(tx, &situation.clock)?;
        let id = operator.id();
        metadata::set(
            tx,
            &Shift { current: Some(id), unlocked: Some((id, Uptime::of(&situation.clock))), notice: None },
        )?;
        Ok(Ok(SignedIn::from(&operator)))
    }
}
