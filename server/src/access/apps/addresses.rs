//! An app's addresses: where a browser may be sent, which pages may call the hub, and where the hub may call.

use std::collections::BTreeSet;

use fieldpass_protocol::address::is_secure;
use fieldpass_protocol::ids::AppId;
use url::Url;

use super::App;
use super::rules::Rules;
use crate::base::db::{Conn, DbResult, Tx, sql};
use crate::base::outbound::Reach;
use crate::platform::state::Platform;
use crate::platform::supplied_addresses;

const ADDRESS_BYTES: usize = 500;
/// In `app_origins`, this stands for every port of the loopback addresses.
const ANY_LOOPBACK: &str = "loopback";

/// RFC 8252 section 7.3. `localhost` is left out, since a name can resolve anywhere.
fn is_loopback_origin(origin: &str) -> bool {
    let is_port = |digits: &str| digits.bytes().all(|b| b.is_ascii_digit()) && digits.parse::<u16>().is_ok();
    let port = origin.strip_prefix("http://127.0.0.1").or(origin.strip_prefix("http://[::1]"));
    port.is_some_and(|port| port.is_empty() || port.strip_prefix(':').is_some_and(is_port))
}

impl Rules {
    pub fn accepts_redirect(&self, redirect: &str) -> bool {
        self.is_listed(&self.redirects, redirect)
    }

    pub fn accepts_logout_redirect(&self, redirect: &str) -> bool {
        self.is_listed(&self.logout_redirects, redirect)
    }

    fn is_listed(&self, list: &[String], redirect: &str) -> bool {
        list.iter().any(|registered| registered == redirect)
            || (self.loopback_redirects && redirect.strip_suffix("/callback").is_some_and(is_loopback_origin))
    }

    pub(super) fn check_addresses(&self) -> Result<(), String> {
        let is_acceptable = |url: &Url| url.fragment().is_none() && url.as_str().len() <= ADDRESS_BYTES;
        for (name, list) in [("redirects", &self.redirects), ("logout_redirects", &self.logout_redirects)] {
            let is_redirect =
                |url: Url| is_acceptable(&url) && (is_secure(&url) || url.scheme().contains('.'));
            if let Some(bad) = list.iter().find(|redirect| !Url::parse(redirect).is_ok_and(is_redirect)) {
                return Err(format!(
                    "{name}: {bad:?} must be https, loopback or a reverse-domain scheme, with no fragment, in at most {ADDRESS_BYTES} bytes"
                ));
            }
        }
        for (name, url) in
            [("backchannel_logout_uri", &self.backchannel_logout_uri), ("home_url", &self.home_url)]
        {
            if url.as_ref().is_some_and(|url| !is_acceptable(url) || !is_secure(url)) {
                return Err(format!(
                    "{name}: it must be https or loopback, with no fragment, in at most {ADDRESS_BYTES} bytes"
                ));
            }
        }
        Ok(())
    }
}

/// Records the app's web origins for [`is_app_origin`]. An inactive app has none.
pub async fn index_origins(tx: &mut Tx, app: &AppId, rules: &Rules) -> DbResult<()> {
    sql!("DELETE FROM app_origins WHERE app_id = $1", *app).run(tx).await?;
    let origins = rules.redirects.iter().filter_map(|redirect| Url::parse(redirect).ok()).filter(is_secure);
    let origins: BTreeSet<String> = origins
        .map(|url| url.origin().ascii_serialization())
        .chain(rules.loopback_redirects.then(|| ANY_LOOPBACK.into()))
        .collect();
    for origin in origins.into_iter().filter(|_| rules.active) {
        sql!("INSERT INTO app_origins (origin, app_id) VALUES ($1, $2)", origin, *app).run(tx).await?;
    }
    Ok(())
}

/// Whether some active app signs in from this web origin.
pub async fn is_app_origin(conn: &mut Conn, origin: &str) -> DbResult<bool> {
    let or_wildcard = if is_loopback_origin(origin) { ANY_LOOPBACK } else { origin };
    let query = sql!(
        "SELECT app_id FROM app_origins WHERE origin IN ($1, $2) LIMIT 1",
        origin.to_owned(),
        or_wildcard.to_owned()
    );
    Ok(origin != ANY_LOOPBACK && query.optional::<(AppId,)>(conn).await?.is_some())
}

/// Where the app's back-channel logouts may go. Its owner chose the address, whoever is being signed out.
pub async fn logout_reach(platform: &Platform, conn: &mut Conn, app: &App) -> DbResult<Reach> {
    let exemption = sql!("SELECT app_id FROM unguarded_apps WHERE app_id = $1", app.id);
    if !platform.outbound.guards_existing && exemption.optional::<(AppId,)>(conn).await?.is_some() {
        return Ok(Reach::Anywhere);
    }
    match app.org_id {
        Some(owner) => supplied_addresses::reach(conn, owner).await,
        None => Ok(Reach::Guarded),
    }
}

/// An app is exempt from the guard only while it keeps the address that it had before there was one.
pub async fn end_exemption_if_changed(tx: &mut Tx, before: &App, rules: &Rules) -> DbResult<()> {
    if before.backchannel_logout_uri != rules.backchannel_logout_uri {
        sql!("DELETE FROM unguarded_apps WHERE app_id = $1", before.id).run(tx).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::literal;

    fn rules(loopback_redirects: bool) -> Rules {
        Rules {
            redirects: vec!["https://app.example/callback".into()],
            logout_redirects: vec!["https://app.example/bye".into()],
            loopback_redirects,
            ..Rules::named(literal("App"), Default::default())
        }
    }

    #[test]
    fn a_registered_redirect_must_match_exactly() {
        for (redirect, expected) in [
            ("https://app.example/callback", true),
            ("https://app.example/callback/", false),
            ("https://app.example/callback?next=1", false),
            ("https://APP.example/callback", false),
            ("http://app.example/callback", false),
            ("https://app.example/bye", false),
            ("http://127.0.0.1:8000/callback", false),
        ] {
            assert_eq!(rules(false).accepts_redirect(redirect), expected, "{redirect}");
        }
    }

    #[test]
    fn logout_redirects_are_a_separate_list() {
        assert!(rules(false).accepts_logout_redirect("https://app.example/bye"));
        assert!(!rules(false).accepts_logout_redirect("https://app.example/callback"));
    }

    #[test]
    fn a_loopback_redirect_may_vary_only_in_its_port() {
        for (redirect, expected) in [
            ("http://127.0.0.1/callback", true),
            ("http://127.0.0.1:65535/callback", true),
            ("http://[::1]:8000/callback", true),
            ("http://127.0.0.1:65536/callback", false),
            ("http://127.0.0.1:/callback", false),
            ("http://127.0.0.1:+80/callback", false),
            ("http://127.0.0.1:8000/other/callback", false),
            ("http://127.0.0.1:80@other.example/callback", false),
            ("http://127.0.0.1.other.example/callback", false),
            ("http://localhost:8000/callback", false),
        ] {
            assert_eq!(rules(true).accepts_redirect(redirect), expected, "{redirect}");
        }
    }
}
