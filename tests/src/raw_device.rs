//! A device that speaks the protocol by hand, so that a test can send what no agent would.

use fieldpass_protocol::capture::Position;
use fieldpass_protocol::encoding::{Digest, base64url};
use fieldpass_protocol::envelope;
use fieldpass_protocol::ids::{ChainId, DeviceId};
use fieldpass_protocol::lease::LeaseId;
use fieldpass_protocol::link::EnrollmentLink;
use fieldpass_protocol::random;
use serde_json::{Value, json};

use crate::client::{Key, Site, jwt_part, with};
use crate::http::{Call, Reply, post, text};
use crate::hub::TestHub;
use crate::time::World;

pub const SYNC: &str = "/api/v1/device/sync";

pub struct RawDevice {
    pub key: Key,
    pub id: DeviceId,
    pub tokens: Value,
    pub first: Position,
    world: World,
}

/// A call with a proof that covers its body.
pub async fn signed(site: &Site, key: &Key, path: &str, body: Vec<u8>, claims: Value) -> Call {
    let usual = with(site.proof_claims("POST", path).await, json!({ "body": Digest::of(&body) }));
    post(site.at(path)).header("dpop", key.proof(&with(usual, claims))).body(body)
}

pub async fn enroll(site: &Site, key: &Key, link: &str, changes: Value) -> Reply {
    let link: EnrollmentLink = link.parse().unwrap();
    let usual =
        json!({ "version": 1, "secret": link.secret, "root": link.root, "queue_key": base64url([7; 32]) });
    signed(site, key, "/api/v1/device/enroll", with(usual, changes).to_string().into(), json!({}))
        .await
        .send()
        .await
}

pub fn enrolled_id(reply: &Reply) -> DeviceId {
    let certificate = text(&jwt_part(&text(&reply.ok()["answer"]), 1)["certificate"]);
    text(&jwt_part(&certificate, 1)["device"]).parse().unwrap()
}

/// The claims of the signed answer.
#[track_caller]
pub fn answer(reply: &Reply) -> Value {
    assert_eq!(reply.status, 200, "{}", reply.text());
    jwt_part(&String::from_utf8(envelope::decode(&reply.body).unwrap().head).unwrap(), 1)
}

impl RawDevice {
    pub async fn ready(hub: &TestHub, operator: &str) -> Self {
        Self::ready_at(hub, "north", operator).await
    }

    pub async fn ready_at(hub: &TestHub, plant: &str, operator: &str) -> Self {
        let key = Key::default();
        let id = enrolled_id(&enroll(hub, &key, &hub.link_at(plant).await, json!({})).await);
        let tokens = hub.sign_in("field", operator, Some(&key)).await;
        Self {
            first: Position::first(id, ChainId::from_bytes(random::bytes()), 1),
            key,
            id,
            tokens,
            world: hub.world.clone(),
        }
    }

    pub fn lease(&self) -> String {
        text(&self.tokens["lease"])
    }

    pub fn record(&self, header: Value, payload: &str) -> Vec<u8> {
        let usual = json!({ "kind": "reading", "lease": LeaseId::of(&self.lease()), "skew": 0, "at": self.world.now().millis() });
        format!("{}\n{payload}", with(usual, header)).into()
    }

    pub fn records(&self, count: usize) -> Vec<Vec<u8>> {
        (0..count).map(|n| self.record(json!({}), &json!({ "n": n }).to_string())).collect()
    }

    /// The position after `records`.
    pub fn after(first: Position, records: &[Vec<u8>]) -> Position {
        records.iter().fold(first, |position, record| position.next(position.hash(record)))
    }

    pub async fn batch_call(&self, site: &Site, first: Position, records: &[Vec<u8>], leases: Value) -> Call {
        let request = json!({ "batch": { "first": first, "leases": leases } });
        let body = envelope::encode(request.to_string().as_bytes(), records);
        signed(site, &self.key, SYNC, body, json!({ "head": Self::after(first, records).prev })).await
    }

    pub async fn send(&self, site: &Site, first: Position, records: &[Vec<u8>]) -> Reply {
        self.batch_call(site, first, records, json!([self.lease()])).await.send().await
    }

    /// The receipt's runs.
    pub async fn push(&self, site: &Site, first: Position, records: &[Vec<u8>]) -> Value {
        answer(&self.send(site, first, records).await)["receipt"]["runs"].clone()
    }

    pub async fn contact(&self, site: &Site, request: Value) -> Reply {
        signed(site, &self.key, SYNC, envelope::encode(request.to_string().as_bytes(), &[]), json!({}))
            .await
            .send()
            .await
    }
}
