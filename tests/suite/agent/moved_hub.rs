//! A hub that is started on the same data with another public URL.

use fieldpass_protocol::envelope;
use fieldpass_protocol::moved::Moved;
use fieldpass_protocol::trust::Root;
use fieldpass_tests::proxy::Proxy;
use fieldpass_tests::raw_device::{self, RawDevice, SYNC, answer};

use crate::prelude::*;

/// A hub and three addresses that lead to it. It starts at the first.
async fn hub_with_addresses(db: Db) -> (TestHub, [String; 3]) {
    let mut proxies = [Proxy::bind().await, Proxy::bind().await, Proxy::bind().await];
    let hub = TestHub::start_with(db, &format!("public_url = '{}'", proxies[0].url)).await;
    proxies.iter_mut().for_each(|proxy| proxy.relay_to(hub.listen));
    (hub, proxies.map(|proxy| proxy.url))
}

async fn move_to(hub: &mut TestHub, address: &str) {
    hub.restart_with(&format!("public_url = '{address}'")).await;
}

fn cut_off(phone: &Phone, address: &str) {
    let prefix = format!("{address}/");
    phone.link.set(move |request| match request.uri().to_string().starts_with(&prefix) {
        true => Fault::Offline,
        false => Fault::None,
    });
}

fn hub_of(phone: &Phone) -> String {
    phone.status().unwrap().hub.unwrap().to_string()
}

async fn work_queued_before_a_move_arrives_and_the_phone_follows(db: Db) {
    let (mut hub, [old, new, _]) = hub_with_addresses(db).await;
    let mut phone = Phone::ready(&hub).await;
    let mut ids = phone.take_readings(4);
    ids.push(phone.take_photo(b"a photo").id.to_string());
    let earlier_token = json!(phone.access_token().await.unwrap().expose());

    move_to(&mut hub, &new).await;
    assert_eq!(hub.validate("field", &earlier_token).await["active"], true);
    assert_eq!(hub.device(phone.id()).await["hub_address"], old);
    assert_eq!(phone.synced().await, (5, 0));
    assert_eq!(column(&hub.feed().await, "/id"), ids);
    assert_eq!(hub_of(&phone), new);
    assert_eq!(jwt_part(phone.access_token().await.unwrap().expose(), 1)["iss"], new);

    phone.restart();
    cut_off(&phone, &old);
    phone.login(OP2).await.unwrap();
    phone.take(json!("at the new address"));
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!(hub.device(phone.id()).await["hub_address"], new);
}

on_both!(work_queued_before_a_move_arrives_and_the_phone_follows);

#[tokio::test]
async fn a_phone_that_cannot_reach_the_new_address_works_and_is_wiped_at_the_former_one() {
    let (mut hub, [old, new, _]) = hub_with_addresses(Db::Sqlite).await;
    let mut phone = Phone::ready(&hub).await;
    move_to(&mut hub, &new).await;
    cut_off(&phone, &new);
    phone.take_photo(b"a photo");
    assert_eq!(phone.synced().await, (1, 0));
    assert_eq!((hub_of(&phone), &hub.device(phone.id()).await["hub_address"]), (new.clone(), &json!(old)));

    phone.link.heal();
    hub.world.pass(11 * MINUTE);
    phone.synced().await;
    assert_eq!(hub.device(phone.id()).await["hub_address"], new, "it tries the new address again");

    phone.restart();
    cut_off(&phone, &new);
    hub.revoke(phone.id()).await;
    assert!(phone.sync().await.unwrap().wiped);
}

#[tokio::test]
async fn one_broken_connection_to_the_former_address_does_not_end_a_sync() {
    let (mut hub, [old, new, _]) = hub_with_addresses(Db::Sqlite).await;
    let mut phone = Phone::ready(&hub).await;
    move_to(&mut hub, &new).await;
    phone.synced().await;
    phone.restart();
    let mut first_fault = Some(Fault::DropRequest);
    phone.link.set(move |request| match request.uri().to_string().starts_with(&format!("{old}/")) {
        true => first_fault.take().unwrap_or(Fault::None),
        false => Fault::Offline,
    });
    phone.take(json!(1));
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn a_phone_follows_a_hub_that_moves_twice_and_then_back() {
    let (mut hub, [first, second, third]) = hub_with_addresses(Db::Sqlite).await;
    let phone = Phone::ready(&hub).await;
    let link_from_before = hub.link().await;
    move_to(&mut hub, &second).await;
    move_to(&mut hub, &third).await;
    let late = Phone::new(&hub.world);
    late.enroll(&link_from_before).await.unwrap();
    late.login(OP2).await.unwrap();
    for phone in [&phone, &late] {
        phone.synced().await;
        assert_eq!(hub_of(phone), third);
    }

    move_to(&mut hub, &first).await;
    cut_off(&phone, &third);
    phone.synced().await;
    assert_eq!(hub_of(&phone), first);
}

#[tokio::test]
async fn a_retired_address_is_refused_by_the_hub_and_forgotten_by_phones() {
    let (mut hub, [old, new, _]) = hub_with_addresses(Db::Sqlite).await;
    let (followed, left_behind) = (Phone::ready(&hub).await, Phone::ready(&hub).await);
    move_to(&mut hub, &new).await;
    followed.synced().await;
    hub.restart_with(&format!("public_url = '{new}'\nretired_urls = ['{old}']")).await;

    followed.synced().await;
    followed.link.set(move |request| {
        assert!(!request.uri().to_string().starts_with(&format!("{old}/")), "it called the retired address");
        Fault::Offline
    });
    unreachable(followed.sync().await);

    left_behind.take(json!("kept"));
    assert!(left_behind.sync().await.unwrap_err().to_string().contains("htu"));
    left_behind.is(State::Active);
    let link = hub.link().await;
    assert_eq!(left_behind.enroll(&link).await.unwrap(), left_behind.id());
    assert_eq!((left_behind.synced().await, hub_of(&left_behind)), ((1, 0), new));
    Phone::new(&hub.world).enroll(&link).await.expect("the link was not spent");
}

#[tokio::test]
async fn a_link_at_an_address_that_is_not_the_hubs_does_not_move_a_phone() {
    let (hub, [own, other, _]) = hub_with_addresses(Db::Sqlite).await;
    let phone = Phone::ready(&hub).await;
    phone.take(json!("private"));
    unreachable(phone.enroll(&hub.link().await.replace(&own, &other)).await);
    assert_eq!((hub_of(&phone), phone.pending()), (own, 1));
}

#[tokio::test]
async fn only_an_agent_that_understands_a_move_is_told_and_the_root_key_signs_it() {
    let (mut hub, [old, new, _]) = hub_with_addresses(Db::Sqlite).await;
    let key = Key::default();
    let enrolled = raw_device::enroll(&hub, &key, &hub.link().await, json!({})).await.ok();
    let root: Root = serde_json::from_value(enrolled["root"].clone()).unwrap();
    move_to(&mut hub, &new).await;
    let ask = async |address: &str, request: Value| {
        let body = envelope::encode(request.to_string().as_bytes(), &[]);
        let proof = json!({ "htu": format!("{address}{SYNC}") });
        answer(&raw_device::signed(&hub, &key, SYNC, body, proof).await.send().await)
    };

    let told = ask(&old, json!({ "understands": ["from_a_later_agent", "moved"] })).await;
    let moved = Moved::verify(&root, &text(&told["moved"])).unwrap();
    assert_eq!((moved.address.as_str(), moved.proof), (new.as_str(), text(&told["proof"])));
    for (address, request) in [
        (&old, json!({})),
        (&old, json!({ "understands": ["from_a_later_agent"] })),
        (&old, json!({ "understands": ["moved"], "addresses": [new, old] })),
        (&new, json!({ "understands": ["moved"] })),
    ] {
        assert_eq!(ask(address, request.clone()).await.get("moved"), None, "{request}");
    }
}

#[tokio::test]
async fn only_a_device_from_before_the_history_may_name_an_address_that_the_hub_does_not_know() {
    let mut hub = TestHub::start(Db::Sqlite).await;
    let (earlier, later) = (RawDevice::ready(&hub, OP1).await, RawDevice::ready(&hub, OP2).await);
    hub.sql(&format!("UPDATE devices SET hub_address = NULL WHERE id = '{}'", earlier.id)).await.unwrap();
    hub.restart_with("retired_urls = ['https://retired.example.com']").await;
    let ask = async |device: &RawDevice, host: &str| {
        let proof = json!({ "htu": format!("https://{host}.example.com{SYNC}") });
        raw_device::signed(&hub, &device.key, SYNC, envelope::encode(b"{}", &[]), proof).await.send().await
    };
    ask(&later, "old").await.refused(401, "invalid_dpop_proof");
    ask(&earlier, "retired").await.refused(401, "invalid_dpop_proof");
    assert_eq!(answer(&ask(&earlier, "old").await)["standing"], "active");
    assert_eq!(hub.device(earlier.id).await["hub_address"], "https://old.example.com");

    // A proof that was made for an app's API has no `body`.
    let for_an_api = json!({ "htu": "https://old.example.com/oauth/token" });
    let proof = earlier.key.proof(&with(hub.proof_claims("POST", "/oauth/token").await, for_an_api));
    let refresh = json!({ "grant_type": "refresh_token", "refresh_token": earlier.tokens["refresh_token"] });
    hub.token_call("field", refresh).header("dpop", proof).send().await.refused(400, "invalid_dpop_proof");
}

/// A device that has not synced since the hub began to keep a history of its addresses.
async fn device_from_before_the_history() -> (TestHub, RawDevice) {
    let mut hub = TestHub::start(Db::Sqlite).await;
    let device = RawDevice::ready(&hub, OP1).await;
    hub.sql("UPDATE devices SET hub_address = NULL").await.unwrap();
    hub.restart_with("").await;
    (hub, device)
}

/// Sends `request` to the hub's own listener. Only the proof names `address`.
async fn sync_as_if_at(
    hub: &TestHub,
    device: &RawDevice,
    address: &str,
    request: Value,
) -> fieldpass_tests::http::Reply {
    let body = envelope::encode(request.to_string().as_bytes(), &[]);
    let proof = json!({ "htu": format!("{address}{SYNC}") });
    raw_device::signed(hub, &device.key, SYNC, body, proof).await.send().await
}

#[tokio::test]
async fn a_sync_that_was_made_for_the_host_of_a_link_is_refused_even_from_before_the_history() {
    let (hub, device) = device_from_before_the_history().await;
    let old = "https://old.example.com";
    let request = json!({ "addresses": [hub.url, old] });

    let passed_on = sync_as_if_at(&hub, &device, "https://link.example.com", request.clone()).await;
    passed_on.refused(401, "invalid_dpop_proof");
    assert_eq!(hub.device(device.id).await["hub_address"], Value::Null);

    assert_eq!(answer(&sync_as_if_at(&hub, &device, old, request).await)["standing"], "active");
    assert_eq!(hub.device(device.id).await["hub_address"], old);
}

#[tokio::test]
async fn a_hub_on_loopback_tells_of_its_move_only_to_a_device_that_called_loopback() {
    let (hub, device) = device_from_before_the_history().await;
    for (called, is_told) in [("https://old.example.com", false), ("https://localhost", true)] {
        let reply = sync_as_if_at(&hub, &device, called, json!({ "understands": ["moved"] })).await;
        assert_eq!(answer(&reply).get("moved").is_some(), is_told, "{called}");
    }
}
