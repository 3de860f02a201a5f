//! A phone that follows the system's proxy, which is a real Tinyproxy.

use std::sync::Arc;

use fieldpass_agent_core::{Https, OutageCode, Route};
use fieldpass_tests::forward_proxy::ForwardProxy;
use fieldpass_tests::processes::free_port;
use fieldpass_tests::tls::{Authority, TestNetwork};

use super::certificates::{Secured, outage};
use crate::prelude::*;

fn proxy_on(port: u16) -> Route {
    Route::http_proxy("127.0.0.1", port, None)
}

impl Secured {
    fn set_routes(&self, routes: impl Into<Vec<Route>>) {
        *self.network.routes.lock().unwrap() = routes.into();
    }

    async fn present_certificate_of(&self, authority: &Authority) {
        let validity = self.hub.world.now() - DAY..self.hub.world.after(DAY);
        self.front.present(authority.issue("127.0.0.1", validity)).await;
    }

    /// Makes a direct connection fail, by a certificate that the phone does not trust.
    async fn break_direct_route(&self) {
        self.present_certificate_of(&Authority::default()).await;
    }
}

#[tokio::test]
async fn a_phone_follows_the_systems_proxy_as_it_changes() {
    let Some(proxy) = ForwardProxy::start("").await else { return };
    let site = Secured::start().await;
    site.set_routes([proxy_on(proxy.port)]);
    let phone = site.ready_phone().await;
    phone.take_photo(&Seeded(1).bytes(300_000));
    assert_eq!(phone.synced().await, (1, 0));
    let tunnels = proxy.tunnels();
    assert!(tunnels > 0);

    site.set_routes([]);
    phone.take(json!(2));
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(proxy.tunnels(), tunnels);
}

#[tokio::test]
async fn a_phone_connects_directly_when_every_proxy_fails_and_names_the_first_if_that_fails_too() {
    let site = Secured::start().await;
    let phone = site.ready_phone().await;
    let down = free_port();
    site.set_routes([proxy_on(down), proxy_on(free_port())]);
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));

    // The direct route is now tried first, since the proxies have just failed.
    site.break_direct_route().await;
    let message = outage(phone.sync().await, OutageCode::Proxy);
    assert!(message.contains(&format!("127.0.0.1:{down}")), "{message}");
    phone.is(State::Active);
}

#[tokio::test]
async fn a_proxy_that_wants_a_password_gets_it_and_no_message_shows_it() {
    let Some(proxy) = ForwardProxy::start("BasicAuth phone right-word").await else { return };
    let site = Secured::start().await;
    let phone = site.ready_phone().await;
    let with_password =
        |word: &str| Route::http_proxy("127.0.0.1", proxy.port, Some(("phone".into(), word.into())));

    site.break_direct_route().await;
    site.set_routes([proxy_on(proxy.port)]);
    let message = outage(phone.sync().await, OutageCode::Proxy);
    assert!(message.contains("authorization required"), "{message}");
    site.set_routes([with_password("wrong-word")]);
    let message = outage(phone.sync().await, OutageCode::Proxy);
    assert!(!message.contains("wrong-word"), "{message}");
    site.set_routes([with_password("right-word")]);
    // The proxy now lets it through, as far as the certificate.
    outage(phone.sync().await, OutageCode::UntrustedCertificate);
    site.present_certificate_of(&site.authority).await;
    phone.sync().await.unwrap();
}

#[tokio::test]
async fn a_route_that_fails_gives_way_to_the_next_and_is_not_tried_again_at_once() {
    let Some(refusing) = ForwardProxy::start("ConnectPort 443").await else { return };
    let site = Secured::start().await;
    site.set_routes([proxy_on(free_port()), proxy_on(refusing.port), Route::DIRECT]);
    let phone = site.ready_phone().await;
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(refusing.tunnels(), 1);
}

#[tokio::test]
async fn a_proxy_that_is_down_does_not_hide_a_wrong_date_on_the_next_route() {
    let site = Secured::start().await;
    site.set_routes([proxy_on(free_port()), Route::DIRECT]);
    let phone = site.phone(vec![site.authority.root()]);
    phone.clock.set_error(i64::MAX);
    outage(phone.enroll(&site.hub.link().await).await, OutageCode::CheckDate);
}

#[tokio::test]
async fn plain_http_never_goes_to_a_proxy() {
    let hub = TestHub::start(Db::Sqlite).await;
    let network = TestNetwork { routes: vec![proxy_on(free_port())].into(), ..TestNetwork::default() };
    let transport = Https::new("test-phone/1", Vec::new).following(Arc::new(network));
    Phone::with_transport(&hub.world, transport).enroll(&hub.link().await).await.unwrap();
}

#[tokio::test]
async fn a_missing_local_network_permission_is_named() {
    let site = Secured::start().await;
    let phone = site.ready_phone().await;
    site.break_direct_route().await;
    let unreachable_proxy = free_port();
    site.set_routes([proxy_on(unreachable_proxy)]);
    // What counts is the first host on the way, which here is not the hub.
    site.network.blocked_ports.lock().unwrap().push(site.front.address.port());
    outage(phone.sync().await, OutageCode::Proxy);
    site.network.blocked_ports.lock().unwrap().push(unreachable_proxy);
    outage(phone.sync().await, OutageCode::LocalNetwork);
    phone.is(State::Active);
}
