//! Several organisations, second factors, local accounts and linking. `tests/interop/console` has passkeys and real SMTP.

mod factors;
mod github;
mod isolation;
mod organisations;
mod passwords;
mod private_addresses;
mod shared_apps;
mod sign_in_limits;
mod step_up;
mod texts;

use fieldpass_tests::browser::{Stop, between};
use fieldpass_tests::http::Reply;
use ring::hmac;

use crate::prelude::*;
use crate::staff::*;

const FITTER: &str = "fitter@contractor.example";
const PASSWORD: &str = "Seven valves, 3 pumps";
const BEHIND_A_PROXY: &str = "trusted_proxies = ['127.0.0.1']\n";

/// Changes some of the security settings of `owner`'s organisation.
async fn secure(hub: &Site, owner: &str, changes: Value) -> Reply {
    hub.put(owner, "/security", with(hub.get(owner, "/security").await.ok(), changes)).await
}

async fn org_of(hub: &Site, admin: &str) -> String {
    text(&hub.get(admin, "/organisation").await.ok()["id"])
}

/// The demo's emails to an address whose subject has these words, newest first.
async fn emails(hub: &Site, to: &str, subject: &str) -> Vec<String> {
    let all = get(hub.at("/demo/mail")).send().await.text();
    let is_it = |letter: &&str| {
        letter.contains(&format!("To {to}<")) && between(letter, "<h2>", "</h2>").unwrap().contains(subject)
    };
    all.split("<article>").skip(1).filter(is_it).map(Into::into).collect()
}

/// Waits for the `count`th.
async fn email(hub: &Site, to: &str, subject: &str, count: usize) -> String {
    eventually(&format!("an email about {subject}"), async || {
        emails(hub, to, subject).await.into_iter().nth_back(count - 1)
    })
    .await
}

fn link_in(email: &str) -> String {
    between(email, "href=\"", "\"").unwrap()
}

fn twice(password: &str) -> Value {
    json!({ "password": password, "again": password })
}

async fn accept_terms(browser: &mut Browser, stop: Stop) -> Stop {
    match &stop {
        Stop::Page(_, page) if page.text().contains("Accept and continue") => {
            browser.press(&stop, "Accept").await
        }
        _ => stop,
    }
}

/// A hub where `FITTER` has a local account, with a role in `portal` and in `field`.
async fn with_a_contractor(db: Db, settings: &str) -> TestHub {
    let hub = TestHub::start_with(db, settings).await;
    secure(&hub, IT, json!({ "local_accounts": true })).await.ok();
    hub.set_app("portal", json!({ "providers": ["entra", "google", "local"] })).await.ok();
    hub.set_app("field", json!({ "providers": ["entra", "local"] })).await.ok();
    hub.post(IT, "/users", json!({ "email": FITTER, "provider": "local" })).await.ok();
    hub.grants(FITTER, json!({ "app": "portal", "role": "member" })).await.ok();
    hub.grants(FITTER, json!({ "app": "field", "role": "operator", "plant": "north" })).await.ok();
    let mut browser = Browser::default();
    let invited = browser.open(&link_in(&email(&hub, FITTER, "Join Example Energy", 1).await)).await;
    assert_eq!(browser.fill(&invited, "Set the password", twice(PASSWORD)).await.heading(), FITTER);
    hub
}

/// `FITTER` joins the second organisation too.
async fn join_the_other(hub: &TestHub, browser: &mut Browser) -> Stop {
    secure(hub, OTHER_IT, json!({ "local_accounts": true })).await.ok();
    hub.post(OTHER_IT, "/users", json!({ "email": FITTER, "provider": "local" })).await.ok();
    let invited = browser.open(&link_in(&email(hub, FITTER, "Join Example Services", 1).await)).await;
    let asked = browser.click(&invited, "Continue with email and password").await;
    browser.fill(&asked, "Sign in", json!({ "password": PASSWORD })).await
}

fn to_portal(hub: &Site, changes: Value) -> String {
    hub.authorize_url("portal", FITTER, with(json!({ "provider": "local" }), changes))
}

async fn try_password(hub: &Site, browser: &mut Browser, email: &str, password: &str) -> Stop {
    let asked = browser.open(&to_portal(hub, json!({ "prompt": "login" }))).await;
    let stop = browser.fill(&asked, "Sign in", json!({ "email": email, "password": password })).await;
    accept_terms(browser, stop).await
}

/// A new browser, just past `FITTER`'s password on the way to `portal`.
async fn past_the_password(hub: &Site) -> (Browser, Stop) {
    let mut browser = Browser::default();
    let stop = try_password(hub, &mut browser, FITTER, PASSWORD).await;
    (browser, stop)
}

/// An authenticator app, written from RFC 6238 so that it checks the hub's library.
struct Authenticator {
    key: Vec<u8>,
    backup_codes: Vec<String>,
}

impl Authenticator {
    fn scan(page: &Stop) -> Self {
        let letters = between(&page.page().text(), "id=\"key\">", "<").unwrap().replace(' ', "");
        let value = |letter| {
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567".iter().position(|known| *known == letter).unwrap() as u64
        };
        let group = |eight: &[u8]| {
            eight.iter().fold(0, |bits, letter| bits << 5 | value(*letter)).to_be_bytes()[3..].to_vec()
        };
        Self { key: letters.as_bytes().chunks(8).flat_map(group).collect(), backup_codes: Vec::new() }
    }

    /// From the page that offers to add a factor, past the backup codes.
    async fn enrol(hub: &TestHub, browser: &mut Browser, page: &Stop) -> (Self, Stop) {
        let mut app = Self::scan(page);
        let codes = browser.fill(page, "Add the app", app.next(hub)).await;
        app.backup_codes = codes
            .page()
            .text()
            .split("<li>")
            .skip(1)
            .map(|item| between(item, "<code>", "<").unwrap())
            .collect();
        let stop = browser.press(&codes, "I have kept them").await;
        (app, accept_terms(browser, stop).await)
    }

    /// On the person's own page, in a browser that has just signed in.
    async fn add(hub: &TestHub, browser: &mut Browser) -> Self {
        let page = browser.open(&hub.at("/me/security")).await;
        let offer = browser.press(&page, "Add a passkey or an app").await;
        Self::enrol(hub, browser, &offer).await.0
    }

    fn at(&self, seconds: i64) -> Value {
        let mac = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &self.key),
            &(seconds / 30).to_be_bytes(),
        );
        let from = usize::from(mac.as_ref()[19] & 15);
        let number = u32::from_be_bytes(mac.as_ref()[from..from + 4].try_into().unwrap()) & 0x7fff_ffff;
        json!({ "code": format!("{:06}", number % 1_000_000) })
    }

    /// Waits for a new code.
    fn next(&self, hub: &TestHub) -> Value {
        hub.world.pass(Duration::from_secs(30));
        self.at(hub.world.now().seconds())
    }
}

const ASKS_FOR_A_FACTOR: &str = "Confirm that it is you";
const OFFERS_A_FACTOR: &str = "Add a second factor";
