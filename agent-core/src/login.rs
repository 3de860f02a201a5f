//! Sign-in through the system's browser, with PKCE (RFC 8252).
//!
//! It has two steps. The state between them is kept on disk, because a phone may kill the app while the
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
use crate::state::{Snapshot, not_allowed};
use crate::status::SignedIn;
use crate::store::metadata::{self, PendingLogins, Shift, SignOuts};
use crate::store::operators;
use crate::token_endpoint::{self, IssuedTokens, TokenCall};
use crate::vault::Vault;

const CONTEXT: &[u8] = b"logins";
/// How many unfinished sign-ins are remembered. An operator who taps twice starts more than one.
const MAX_PENDING: usize = 8;
const REDIRECT_BYTES: usize = 8 * KIB;

#[derive(Clone, Serialize, Deserialize)]
struct PendingLogin {
    state: String,
    verifier: Secret,
    redirect: RedirectUrl,
}

impl PendingLogin {
    fn verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.verifier.expose().into())
    }
}

fn pending_logins(conn: &Connection, vault: &Vault) -> Result<Vec<PendingLogin>> {
    let opened =
        metadata::get(conn)?.and_then(|PendingLogins(sealed)| vault.secrets.open(CONTEXT, &sealed).ok());
    Ok(opened.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default())
}

fn save_pending_logins(tx: &Connection, vault: &Vault, logins: &[PendingLogin]) -> Result<()> {
    match logins {
        [] => metadata::remove::<PendingLogins>(tx),
        _ => metadata::set(
            tx,
            &PendingLogins(vault.secrets.seal(CONTEXT, json::to_string(&logins).as_bytes())),
        ),
    }
}

/// Removes a pending sign-in. Returns whether it was still there.
fn take_pending_login(tx: &Connection, vault: &Vault, state: &str) -> Result<bool> {
    let (taken, rest): (Vec<_>, Vec<_>) =
        pending_logins(tx, vault)?.into_iter().partition(|login| login.state == state);
    save_pending_logins(tx, vault, &rest).map(|()| !taken.is_empty())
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
        let login = PendingLogin { state: random::text::<16>(), verifier: Secret::generate(), redirect };
        let identity = self.store().write(|tx| {
            let Snapshot { identity, vault, .. } = self.snapshot(tx)?;
            let mut logins = pending_logins(tx, &vault)?;
            logins.insert(0, login.clone());
            logins.truncate(MAX_PENDING);
            save_pending_logins(tx, &vault, &logins).map(|()| identity)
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
        let (snapshot, login) = self.store().read(|conn| {
            let snapshot = self.snapshot(conn)?;
            let login = pending_logins(conn, &snapshot.vault)?
                .into_iter()
                .find(|login| Some(login.state.as_str()) == get("state"));
            Ok((snapshot, login.ok_or_else(not_awaited)?))
        })?;
        let identity = &snapshot.identity;
        // RFC 9207. After a move, the hub names the address at which this device last synced.
        if !identity.addresses().any(|address| get("iss") == Some(address.as_str())) {
            return Err(Error::Input(
                "The redirect does not come from this device's hub, or is cut short.".into(),
            ));
        }

        let issued = match (get("code"), get("error")) {
            (Some(code), None) => {
                let client = token_endpoint::client(identity).set_redirect_uri(login.redirect.clone());
                let call = TokenCall::new(self, identity);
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
        let issued = match issued {
            Err(Error::Denied(reason) | Error::Refused(reason)) => {
                self.store().write(|tx| take_pending_login(tx, &snapshot.vault, &login.state))?;
                self.fetch_standing().await;
                return Err(Error::Denied(reason));
            }
            issued => issued?,
        };
        let signed_in = self.store().write(|tx| self.store_sign_in(tx, &login, &issued))?;
        self.shared.signals.notify_new_work();
        self.announce_change();
        signed_in
    }

    /// The inner error is a refusal whose changes must still be committed.
    fn store_sign_in(
        &self,
        tx: &Connection,
        login: &PendingLogin,
        issued: &IssuedTokens,
    ) -> Result<Result<SignedIn>> {
        let snapshot = self.snapshot(tx)?;
        let vault = &snapshot.vault;
        let lease = &issued.credentials.lease;
        let queue_sign_out = |sid| metadata::update(tx, |SignOuts(ended)| ended.push(sid));
        let others = operators::all(tx, vault)?;
        let earlier = others.iter().find(|operator| operator.id() == lease.operator.id);
        // The sign-in is no longer pending if a sign-out cancelled it while the reply was on its way.
        if !take_pending_login(tx, vault, &login.state)? {
            // Another process may instead have finished this same sign-in. It must then not be ended.
            let is_in_use = earlier.is_some_and(|earlier| earlier.sid() == lease.tokens.sid);
            return if is_in_use { Ok(()) } else { queue_sign_out(lease.tokens.sid) }
                .map(|()| Err(not_awaited()));
        }
        if earlier.is_none() && others.len() >= OPERATORS {
            let message = format!(
                "{OPERATORS} operators are signed in on this device, which is the limit. Sign one out first."
            );
            return queue_sign_out(lease.tokens.sid).map(|()| Err(not_allowed(snapshot.state(), message)));
        }
        // The agent ends the earlier sign-in. The hub does not, since it cannot know that its reply arrived.
        earlier.map(|earlier| queue_sign_out(earlier.sid())).transpose()?;
        let operator = Operator {
            credentials: issued.credentials.clone(),
            paused: None,
            is_stale: false,
            pin: earlier.and_then(|earlier| earlier.pin.clone()).map(|pin| pin.with_tries(0)),
            documents_key: earlier.map_or_else(SealKey::generate, |earlier| earlier.documents_key.clone()),
        };
        operators::save(tx, vault, &operator)?;
        issued.correct_time(tx, &snapshot.clock)?;
        let id = operator.id();
        metadata::set(
            tx,
            &Shift { current: Some(id), unlocked: Some((id, Uptime::of(&snapshot.clock))), notice: None },
        )?;
        Ok(Ok(SignedIn::from(&operator)))
    }
}
