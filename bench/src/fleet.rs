//! Simulates phones. They speak the device protocol but have no store, so one process can run ten thousand.

use std::time::{Duration, SystemTime};

use fieldpass_protocol::capture::Position;
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{CaptureId, ChainId};
use fieldpass_protocol::lease::LeaseId;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::{address, envelope, random};
use fieldpass_tests::client::{Key, Site, jwt_part, with};
use fieldpass_tests::http::{post, text};
use fieldpass_tests::raw_device::{self, RawDevice};
use fieldpass_tests::{IT, Seeded};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::company::address as email;
use crate::readings::reading;

#[expect(clippy::disallowed_methods, reason = "the peers judge a proof by the real time")]
fn now() -> Timestamp {
    SystemTime::now().into()
}

/// An HTTP client that keeps its connections open.
pub fn client() -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .timeout(Duration::from_secs(120))
        .build()
        .unwrap()
}

/// A key, and the sign-in that is bound to it.
#[derive(Default)]
pub struct TokenHolder {
    key: Key,
    nonce: Option<String>,
    pub tokens: Value,
}

impl TokenHolder {
    /// Anything but success ends the benchmark.
    async fn post(
        &mut self,
        client: &reqwest::Client,
        url: &str,
        media_type: &str,
        body: Vec<u8>,
        more: Value,
    ) -> Vec<u8> {
        loop {
            let claims = json!({ "jti": random::text::<16>(), "htm": "POST", "htu": url, "iat": now().seconds(), "nonce": self.nonce });
            let proof = self.key.proof(&with(claims, more.clone()));
            let reply = client
                .post(url)
                .header("content-type", media_type)
                .header("dpop", proof)
                .body(body.clone())
                .send()
                .await
                .unwrap();
            self.note_nonce(&reply);
            let status = reply.status();
            let bytes = reply.bytes().await.unwrap();
            if status.is_success() {
                return bytes.into();
            }
            let refusal = String::from_utf8_lossy(&bytes);
            assert!(refusal.contains("use_dpop_nonce"), "{url}: {status} {refusal}");
        }
    }

    fn note_nonce(&mut self, reply: &reqwest::Response) {
        self.nonce = reply.headers().get("dpop-nonce").map(|nonce| nonce.to_str().unwrap().into());
    }

    pub async fn request_tokens(&mut self, client: &reqwest::Client, endpoint: &str, form: &Value) {
        let form = serde_urlencoded::to_string(form).unwrap().into();
        let reply = self.post(client, endpoint, "application/x-www-form-urlencoded", form, json!({})).await;
        self.tokens = serde_json::from_slice(&reply).unwrap();
    }

    pub async fn refresh(&mut self, client: &reqwest::Client, endpoint: &str, app: &str) {
        let old = self.tokens["refresh_token"].clone();
        self.request_tokens(
            client,
            endpoint,
            &json!({ "grant_type": "refresh_token", "client_id": app, "refresh_token": old }),
        )
        .await;
        let new = &self.tokens;
        assert!(
            new["token_type"] == "DPoP"
                && (new["id_token"].is_string() || new["lease"].is_string())
                && new["refresh_token"].is_string()
                && new["refresh_token"] != old
        );
    }
}

pub struct Phone {
    pub holder: TokenHolder,
    next: Position,
    newest_kept: Option<CaptureId>,
}

/// A sync request, made before the clock starts.
pub struct Upload {
    body: Vec<u8>,
    after: Position,
}

pub fn plant(number: usize) -> &'static str {
    ["north", "south"][number % 2]
}

/// Imports `count` operators, and gives each a phone.
pub async fn enrol(hub: &Site, count: usize) -> Vec<Phone> {
    let admin = &text(&hub.sign_in("console", IT, None).await["access_token"]);
    let rows: String =
        (0..count).map(|number| format!("{},field,operator,{}\n", email(number), plant(number))).collect();
    post(hub.at("/api/v1/admin/imports/users"))
        .bearer(admin)
        .body(format!("email,app,role,plant\n{rows}"))
        .send()
        .await
        .ok();
    enrol_existing(hub, count).await
}

/// Gives a phone to each of `count` operators who have their roles already. Each phone is enrolled by its own
/// link, and its operator signs in through the provider.
pub async fn enrol_existing(hub: &Site, count: usize) -> Vec<Phone> {
    let admin = &text(&hub.sign_in("console", IT, None).await["access_token"]);
    let one = async |number| {
        let asked = json!({ "app": "field", "plant": plant(number), "label": format!("Phone {number}") });
        let link = post(hub.at("/api/v1/admin/enrollments")).bearer(admin).json(&asked).send().await.ok();
        let key = Key::default();
        let id =
            raw_device::enrolled_id(&raw_device::enroll(hub, &key, &text(&link["link"]), json!({})).await);
        // The agent's own scope, which gets a lease and no ID token.
        let code = hub
            .code("field", &email(number), json!({ "dpop_jkt": key.jkt(), "scope": "offline_access" }))
            .await;
        let tokens = hub.token("field", Some(&key), Site::code_fields(&code)).await.ok();
        let next = Position::first(id, ChainId::from_bytes(random::bytes()), 1);
        Phone { holder: TokenHolder { key, nonce: None, tokens }, next, newest_kept: None }
    };
    stream::iter(0..count).map(one).buffered(8).collect().await
}

impl Phone {
    /// Builds a request with every field that the real agent sends.
    pub fn prepare(&self, captures: usize, wait: u32, random: &mut Seeded) -> Upload {
        let lease = text(&self.holder.tokens["lease"]);
        let header =
            json!({ "kind": "reading", "lease": LeaseId::of(&lease), "skew": 0, "at": now().millis() });
        let records: Vec<Vec<u8>> =
            (0..captures).map(|_| format!("{header}\n{}", reading(random)).into()).collect();
        let signed_in = &jwt_part(&lease, 1)["tokens"];
        let request = json!({
            "pending": captures, "chain": self.next.chain, "newest_kept": self.newest_kept, "pull_bytes": 65536, "wait": wait,
            "operators": [{ "sid": signed_in["sid"], "generation": signed_in["generation"], "ver": signed_in["ver"] }],
            "batch": (captures > 0).then(|| json!({ "first": self.next, "leases": [lease] })),
        });
        Upload {
            body: envelope::encode(request.to_string().as_bytes(), &records),
            after: RawDevice::after(self.next, &records),
        }
    }

    /// On a new connection: the nonce, the upload, and then a refresh, as after a night with no signal.
    pub async fn reconnect(&mut self, hub: &str, upload: Upload) {
        let client = client();
        let Upload { body, after } = upload;
        self.holder.note_nonce(
            &client
                .post(format!("{hub}{}", address::NONCE))
                .send()
                .await
                .unwrap()
                .error_for_status()
                .unwrap(),
        );
        let claims = json!({ "body": Digest::of(&body), "head": after.prev });
        let reply = self
            .holder
            .post(&client, &format!("{hub}{}", address::SYNC), envelope::MEDIA_TYPE, body, claims)
            .await;
        let answer = jwt_part(&String::from_utf8(envelope::decode(&reply).unwrap().head).unwrap(), 1);
        assert_eq!(answer["operators"][0]["verdict"], "good", "{answer}");
        if after != self.next {
            assert_eq!(answer["receipt"]["head"], json!(after.prev), "{answer}");
            self.next = after;
            self.newest_kept = Some(CaptureId::of(after.prev));
        }
        self.holder.refresh(&client, &format!("{hub}{}", address::TOKEN), "field").await;
    }
}
