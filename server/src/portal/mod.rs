//! A person's own page: their apps, their browsers and devices, and ways to sign out of them.

pub mod access;
mod overview;

use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::{get, post};
use fieldpass_protocol::ids::SessionId;
use fieldpass_protocol::secret::Secret;
use serde::Deserialize;

use self::overview::Overview;
use crate::access::gate;
use crate::db::DbResult;
use crate::hub::Hub;
use crate::oauth::sessions::{self, Which};
use crate::sign_in;
use crate::sso::sign_out::SignOut;
use crate::sso::{self, HubSignIn, HubSignInId, Limits, SignedOut};
use crate::web::html::{ErrorPage, PageForm, PageResult, redirect, render};
use crate::web::origin::Origin;
use crate::web::problem::Problem;
use crate::web::router::Routes;

pub const PAGE: &str = "/me";
pub const ACCESS: &str = "/me/access";

pub fn routes() -> Routes {
    Routes::new()
        .route(PAGE, get(show))
        .route("/me/sign-out", post(sign_out))
        .route(ACCESS, get(access::show).post(access::act))
}

async fn signed_in(hub: &Hub, headers: &HeaderMap) -> DbResult<Option<HubSignIn>> {
    Ok(sso::of_browser(hub, &mut hub.db.read(), headers).await?.filter(|browser| {
        browser.is_within(Limits::USUAL, hub.now())
            && (browser.identity.assurance.has_mfa() || !gate::needs_mfa(hub, &browser.provider_id, None))
    }))
}

async fn show(State(hub): State<Arc<Hub>>, origin: Origin, headers: HeaderMap) -> PageResult {
    let (conn, now) = (&mut hub.db.read(), hub.now());
    let browser = signed_in(&hub, &headers).await?;
    let overview = match &browser {
        Some(browser) => Overview::of(&hub, conn, browser).await?,
        None => None,
    };
    let Some((browser, overview)) = browser.zip(overview) else {
        return sign_in::for_the_portal(&hub, None, origin, &headers).await;
    };
    let mut tx = hub.db.begin().await?;
    browser.touch(&mut tx, now).await?;
    tx.commit().await?;
    Ok(render(&overview))
}

/// With neither a browser nor a device's sign-in named, it means everywhere.
#[derive(Deserialize)]
struct Choice {
    secret: Secret,
    browser: Option<HubSignInId>,
    sid: Option<SessionId>,
}

/// A lapsed sign-in may still do this, so that a page left open does not fail when it matters.
async fn sign_out(
    State(hub): State<Arc<Hub>>,
    origin: Origin,
    headers: HeaderMap,
    PageForm(choice): PageForm<Choice>,
) -> PageResult {
    let own = sso::of_browser(&hub, &mut hub.db.read(), &headers).await?;
    let own =
        own.filter(|own| own.form_secret(&hub).digest() == choice.secret.digest()).ok_or_else(|| {
            ErrorPage {
                heading: "Nothing was signed out",
                links: vec![("Open your page again".into(), hub.issuer.url(PAGE))],
                ..ErrorPage::bad_request(
                    "wrong_browser",
                    "This page is out of date: the browser has signed in or out since.",
                )
            }
        })?;
    let mut tx = hub.db.begin_exclusive().await?;
    let mut memberships = own.memberships(&mut tx).await?;
    memberships.retain(|user| !user.was_signed_out_since(own.signed_in_at));
    let is_everywhere = choice.browser.is_none() && choice.sid.is_none();
    let sign_out =
        SignOut { origin, now: hub.now(), how: if is_everywhere { "everywhere" } else { "own_page" } };
    let not_theirs =
        || ErrorPage { heading: "Nothing was signed out", ..Problem::not_found("sign-in of yours").into() };
    match (choice.browser, choice.sid) {
        (Some(id), _) => match sso::find(&mut tx, id).await? {
            Some(other) if memberships.iter().any(|user| other.opens(user)) => {
                sign_out.browser(&mut tx, id).await?
            }
            Some(_) => return Err(not_theirs()),
            None => {}
        },
        (None, Some(id)) => {
            let session = sessions::find(&mut tx, id).await?;
            session
                .filter(|session| memberships.iter().any(|user| user.id == session.user_id))
                .ok_or_else(not_theirs)?;
            sign_out.sessions(&mut tx, Which::One(id)).await?;
        }
        (None, None) => {
            for user in &memberships {
                sign_out.everywhere(&hub, &mut tx, user.id).await?;
            }
        }
    }
    tx.commit().await?;
    Ok(if is_everywhere || choice.browser == Some(own.id) {
        sso::cookie(&hub).clear(render(&if is_everywhere {
            SignedOut::Everywhere
        } else {
            SignedOut::Browser
        }))
    } else {
        redirect(&hub.issuer.url(PAGE))
    })
}
