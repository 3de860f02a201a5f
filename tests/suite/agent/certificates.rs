//! Real TLS, when the phone's date or the hub's is wrong.

use std::sync::Arc;

use fieldpass_agent_core::OutageCode;
use fieldpass_protocol::time::Timestamp;
use fieldpass_tests::time::World;
use fieldpass_tests::tls::{Authority, TestNetwork, TlsFront};

use crate::prelude::*;

const DAY_MS: i64 = DAY.as_millis() as i64;

/// A hub behind TLS, whose certificate has ten days left. Its clock can be set apart from the true time.
pub struct Secured {
    pub hub: TestHub,
    pub front: TlsFront,
    pub authority: Authority,
    pub network: Arc<TestNetwork>,
    true_time: World,
}

impl Secured {
    pub async fn start() -> Self {
        let hub = TestHub::start(Db::Sqlite).await;
        let authority = Authority::default();
        let validity = hub.world.now() - DAY..hub.world.after(10 * DAY);
        let front = TlsFront::start(hub.listen, authority.issue("127.0.0.1", validity)).await;
        Self { hub, front, authority, network: Arc::default(), true_time: World::default() }
    }

    pub fn phone(&self, roots: Vec<Vec<u8>>) -> Phone {
        Phone::with_transport(&self.true_time, self.front.transport(roots, self.network.clone()))
    }

    pub async fn ready_phone(&self) -> Phone {
        let phone = self.phone(vec![self.authority.root()]);
        phone.enroll(&self.hub.link().await).await.unwrap();
        phone.login(OP1).await.unwrap();
        phone
    }

    fn pass(&self, time: Duration) {
        self.hub.world.pass(time);
        self.true_time.pass(time);
    }

    /// Presents a new certificate, valid between so many days from now.
    async fn renew(&self, from: i64, until: i64) {
        let day = |days: i64| self.true_time.now().shifted(days * DAY_MS);
        self.front.present(self.authority.issue("127.0.0.1", day(from)..day(until))).await;
    }
}

/// Checks that `result` is an outage with this code, and returns its sentence.
#[track_caller]
pub fn outage<T>(result: Result<T, Error>, code: OutageCode) -> String {
    let error = result.err().expect("it worked");
    assert_eq!(error.outage_code(), Some(code), "{error}");
    error.to_string()
}

#[tokio::test]
async fn a_wrong_date_on_the_phone_does_not_stop_a_sync() {
    let site = Secured::start().await;
    let mut phone = site.ready_phone().await;
    for days in [-30_000, -2, 11, 7000] {
        phone.clock.set_error(days * DAY_MS);
        site.renew(-1, 10).await;
        phone.restart();
        phone.take(json!(days));
        assert_eq!(phone.synced().await, (1, 0), "{days} days out");
    }
    phone.clock.set_error(-30_000 * DAY_MS);
    phone.reboot();
    site.renew(-1, 10).await;
    phone.take(json!("woke in 1970"));
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn enrolling_with_a_wrong_date_says_to_check_it_and_keeps_the_link() {
    let site = Secured::start().await;
    let phone = site.phone(vec![site.authority.root()]);
    let link = site.hub.link().await;
    for (days, shown) in [(-365, "2030-03-03"), (365, "2032-03-02")] {
        phone.clock.set_error(days * DAY_MS);
        let message = outage(phone.enroll(&link).await, OutageCode::CheckDate);
        assert!(message.contains("Check the date") && message.contains(shown), "{message}");
    }
    assert!(site.front.take_read().is_empty());
    phone.clock.set_error(0);
    phone.enroll(&link).await.unwrap();
}

#[tokio::test]
async fn a_date_that_jumps_after_a_restart_signs_nobody_out_and_can_be_put_right() {
    let site = Secured::start().await;
    let mut phone = site.ready_phone().await;
    phone.take(json!(1));
    phone.clock.set_error(400 * DAY_MS);
    phone.reboot();
    phone.is(State::Expired);
    outage(phone.sync().await, OutageCode::CheckDate);
    let status = phone.status().unwrap();
    assert_eq!((status.operator.as_deref(), status.pending), (Some(OP1), 1));

    // The estimate never goes back by itself, so it is still 400 days ahead.
    phone.clock.set_error(0);
    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::Active);
}

#[tokio::test]
async fn setting_the_date_back_sends_no_work_or_token_under_an_expired_certificate() {
    let site = Secured::start().await;
    let mut phone = site.ready_phone().await;
    phone.take(json!(1));
    site.pass(12 * DAY);
    site.front.take_read();
    outage(phone.sync().await, OutageCode::CheckDate);
    assert!(site.front.take_read().is_empty());

    phone.clock.set_error(-12 * DAY_MS);
    for _ in 0..2 {
        outage(phone.sync().await, OutageCode::CheckDate);
        phone.reboot();
    }
    let sent = String::from_utf8_lossy(&site.front.take_read()).into_owned();
    assert!(sent.contains("/sync ") && !sent.contains("/token"), "{sent}");
    assert_eq!((phone.pending(), site.hub.count("captures").await), (1, 0));

    site.renew(-1, 10).await;
    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::Active);
}

#[tokio::test]
async fn a_hub_whose_clock_leaps_past_its_certificate_is_still_reached() {
    let site = Secured::start().await;
    let phone = site.ready_phone().await;
    site.hub.world.pass(20 * DAY);
    phone.sync().await.unwrap();
    site.renew(-1, 10).await;
    phone.take(json!("while the hub is ahead"));
    phone.synced().await;

    site.hub.world.turn_back(20 * DAY);
    site.renew(-1, 10).await;
    phone.synced().await;
    phone.is(State::Active);
}

#[tokio::test]
async fn a_phone_that_believed_a_hub_past_its_certificate_recovers_when_the_hub_does() {
    let site = Secured::start().await;
    let mut phone = site.ready_phone().await;
    phone.take(json!(1));
    // After a restart, the phone cannot tell the hub's leap from time that it spent switched off.
    phone.reboot();
    site.hub.world.pass(20 * DAY);
    phone.sync().await.unwrap();
    outage(phone.sync().await, OutageCode::CheckDate);
    assert_eq!(phone.status().unwrap().operator.as_deref(), Some(OP1));

    site.hub.world.turn_back(20 * DAY);
    phone.synced().await;
    phone.is(State::Active);
    assert_eq!(site.hub.count("captures").await, 1);
}

#[tokio::test]
async fn a_phone_whose_date_is_set_back_hears_of_its_revocation_under_an_expired_certificate() {
    let site = Secured::start().await;
    let phone = site.ready_phone().await;
    phone.take(json!(1));
    site.hub.revoke(phone.id()).await;
    site.pass(12 * DAY);
    phone.clock.set_error(-12 * DAY_MS);
    outage(phone.sync().await, OutageCode::CheckDate);
    phone.is(State::Revoked);

    site.renew(-1, 10).await;
    phone.clock.set_error(0);
    assert!(phone.sync().await.unwrap().wiped);
    assert_eq!(site.hub.count("captures").await, 1);
}

#[tokio::test]
async fn a_certificate_that_is_newer_than_the_estimate_is_checked_by_the_phones_date() {
    let site = Secured::start().await;
    let phone = site.ready_phone().await;
    site.hub.world.turn_back(HOUR);
    phone.sync().await.unwrap();
    site.renew(0, 10).await;
    site.pass(MINUTE * 2);
    phone.sync().await.unwrap();

    site.renew(2, 10).await;
    outage(phone.sync().await, OutageCode::CheckDate);
}

#[tokio::test]
async fn a_certificate_that_no_date_would_help_is_not_blamed_on_the_date() {
    let site = Secured::start().await;
    let phone = site.ready_phone().await;
    let current = site.true_time.now() - DAY..site.true_time.after(DAY);
    let expired = Timestamp::default()..site.true_time.now() - DAY;
    site.front.take_read();
    for validity in [current, expired] {
        for (authority, name) in
            [(&Authority::default(), "127.0.0.1"), (&site.authority, "other.example.com")]
        {
            site.front.present(authority.issue(name, validity.clone())).await;
            outage(phone.sync().await, OutageCode::UntrustedCertificate);
        }
    }
    assert!(site.front.take_read().is_empty());
    phone.is(State::Active);
}

#[tokio::test]
async fn the_phones_own_ca_is_trusted_once_the_system_offers_it_and_only_for_valid_certificates() {
    let site = Secured::start().await;
    let phone = site.phone(Vec::new());
    let link = site.hub.link().await;
    let message = outage(phone.enroll(&link).await, OutageCode::UntrustedCertificate);
    assert!(message.contains("UnknownIssuer"), "{message}");

    *site.network.own_roots.lock().unwrap() = vec![b"not a certificate".into(), site.authority.root()];
    phone.enroll(&link).await.unwrap();

    site.renew(-9, -1).await;
    outage(phone.sync().await, OutageCode::CheckDate);
    let current = site.true_time.now() - DAY..site.true_time.after(DAY);
    site.front.present(site.authority.issue("other.example.com", current)).await;
    outage(phone.sync().await, OutageCode::UntrustedCertificate);
}
