//! A stand-in for the hub that gives the answers which a trace has written down, so that it can say what only a
//! later hub would. It is the agent's transport, and opens no socket.
//!
//! `protocol/vectors/README.md` describes the traces. `web/tests/support/scripted-hub.js` is the browser's twin.

use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;
use std::time::Duration;

use fieldpass_agent_core::{LinkError, Sending, Transport};
use fieldpass_protocol::address;
use fieldpass_protocol::dpop::{self, Claims};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::envelope;
use fieldpass_protocol::lease::TokenBinding;
use fieldpass_protocol::trust::{self, Epoch};
use http::{Request, Response};
use serde_json::{Value, json};

use crate::client::{Key, with};
use crate::raw_device::RawDevice;

const TIME: &str = "2031-03-03T06:00:00Z";

/// The address that a trace calls `name`.
pub fn address_of(name: &Value) -> String {
    format!("https://{}.example.com", name.as_str().unwrap())
}

fn name_of(address: &str) -> &str {
    address.trim_start_matches("https://").split('.').next().unwrap()
}

pub struct ScriptedHub {
    root: Key,
    signer: Key,
    /// The claims of the vectors' lease.
    lease: Value,
    script: Mutex<Script>,
}

#[derive(Default)]
struct Script {
    answers: VecDeque<Value>,
    /// A summary of each request since the answers were set.
    requests: Vec<Value>,
    /// The name of an address at which a proxy answers that the hub is down.
    down: Value,
    generation: u32,
}

impl Default for ScriptedHub {
    fn default() -> Self {
        let vectors: Value = serde_json::from_str(include_str!("../../protocol/vectors/v1.json")).unwrap();
        let lease = vectors["lease"]["claims"].clone();
        Self { root: Key::default(), signer: Key::default(), lease, script: Mutex::default() }
    }
}

impl ScriptedHub {
    pub fn link(&self, address: &Value) -> String {
        let secret = Digest::of(address.to_string().as_bytes());
        format!("{}/enroll#s={secret}&k={}", address_of(address), self.root.jkt())
    }

    pub fn set_down(&self, address: Value) {
        self.script.lock().unwrap().down = address;
    }

    /// Sets the answers to the next requests.
    pub fn will_answer(&self, answers: impl Iterator<Item = Value>) {
        let mut script = self.script.lock().unwrap();
        script.answers = answers.collect();
        script.requests.clear();
    }

    pub fn requests(&self) -> Vec<Value> {
        self.script.lock().unwrap().requests.clone()
    }

    fn sign(&self, kind: &str, claims: &Value) -> String {
        let cert = trust::certify(&self.root.0, self.signer.0.public(), Epoch::default());
        self.signer
            .jws(&json!({ "alg": "ES256", "typ": format!("fieldpass-{kind}+jwt"), "cert": cert }), claims)
    }

    fn reply(&self, request: &Request<Vec<u8>>) -> Result<(u16, Vec<u8>), LinkError> {
        let script = &mut *self.script.lock().unwrap();
        let at = name_of(request.uri().host().unwrap());
        let path = request.uri().path();
        if script.down == at {
            return Ok((502, Vec::new()));
        } else if path == address::NONCE {
            return Ok((204, Vec::new()));
        }
        let (key, proof) = dpop::verify(request.headers()[dpop::HEADER].to_str().unwrap()).unwrap();
        assert_eq!(proof.htu, format!("{}{path}", address_of(&json!(at))));
        if path == address::ENROLL {
            return Ok((200, self.enrolled(key.thumbprint(), &proof).to_string().into()));
        }
        let mut summary = json!({ "at": Some(at).filter(|at| *at != "first") });
        let answer = script.answers.pop_front().unwrap_or(json!({ "unscripted": true }));
        let body = if path == address::TOKEN {
            let form: HashMap<String, String> = serde_urlencoded::from_bytes(request.body()).unwrap();
            summary["refresh"] = json!(form.contains_key("refresh_token"));
            script.generation += 1;
            self.tokens(&proof, script.generation).to_string().into()
        } else {
            let opened = envelope::decode(request.body()).unwrap();
            let request: Value = serde_json::from_slice(&opened.head).unwrap();
            assert_eq!(request["understands"], json!(["moved"]));
            summary = with(summary, summarise(&request, opened.frames.len()));
            self.sync_answer(&proof, &request, &opened.frames, &answer)
        };
        let defaults = [json!(null), json!(false), json!(0), json!([]), json!("active")];
        summary.as_object_mut().unwrap().retain(|_, value| !defaults.contains(value));
        script.requests.push(summary);
        if answer["is_lost"] == true {
            return Err(LinkError::Broken("the trace lost the reply".into()));
        }
        // This ends a sync that goes on for longer than its trace.
        Ok(if answer["unscripted"] == true { (429, Vec::new()) } else { (200, body) })
    }

    fn enrolled(&self, jkt: Digest, proof: &Claims) -> Value {
        let device = &self.lease["device"];
        let certified = json!({
            "device": device, "jkt": jkt, "org": device, "app": "field", "plant": "north", "label": "Phone",
            "enrolled_at": TIME,
        });
        let enrolled =
            json!({ "proof": proof.jti, "time": TIME, "certificate": self.sign("device", &certified) });
        json!({ "root": self.root.0.public(), "answer": self.sign("enrolled", &enrolled) })
    }

    fn tokens(&self, proof: &Claims, generation: u32) -> Value {
        let binding = json!({ "proof": proof.jti, "digest": TokenBinding::digest("access", "refresh"), "generation": generation });
        let lease =
            with(self.lease.clone(), json!({ "tokens": with(self.lease["tokens"].clone(), binding) }));
        json!({
            "token_type": "DPoP", "access_token": "access", "refresh_token": "refresh", "lease": self.sign("lease", &lease),
        })
    }

    fn sync_answer(&self, proof: &Claims, request: &Value, records: &[Vec<u8>], scripted: &Value) -> Vec<u8> {
        let or = |name: &str, default: Value| scripted.get(name).cloned().unwrap_or(default);
        let mut claims =
            json!({ "proof": proof.jti, "device": self.lease["device"], "time": TIME, "standing": "active" });
        let mut pages = Vec::new();

        let mut operators: Vec<Value> = list(&request["operators"])
            .iter()
            .map(|operator| {
                with(json!({ "sid": operator["sid"] }), or("verdict", json!({ "verdict": "good" })))
            })
            .collect();
        if let Some(changes) = scripted.get("page") {
            let frame = changes.to_string().into_bytes();
            operators[0]["page"] = json!({ "digest": Digest::of(&frame), "cursor": "cursor" });
            pages.push(frame);
        }
        claims["operators"] = operators.into();

        let runs = or("runs", json!([{ "count": records.len() }]));
        let receipted: u64 = list(&runs).iter().map(|run| run["count"].as_u64().unwrap()).sum();
        if receipted > 0 {
            let first = serde_json::from_value(request["batch"]["first"].clone()).unwrap();
            let head = RawDevice::after(first, &records[..receipted as usize]).prev;
            claims["receipt"] = json!({ "head": head, "runs": runs });
        }
        if let Some(outcome) = scripted.get("followed") {
            let followed = |id| with(json!({ "id": id }), outcome.clone());
            claims["followed"] = list(&request["follow"]).iter().map(followed).collect();
        }
        if let Some(moved) = scripted.get("moved") {
            claims["moved"] = self.notice_of_move(proof, moved).into();
        }
        envelope::encode(self.sign("answer", &with(claims, or("claims", json!({})))).as_bytes(), &pages)
    }

    fn notice_of_move(&self, proof: &Claims, moved: &Value) -> String {
        let retired: Vec<String> = list(&moved["retired"]).iter().map(address_of).collect();
        let proof = moved["proof"].as_str().unwrap_or(&proof.jti);
        let claims = json!({ "proof": proof, "address": address_of(&moved["address"]), "retired": retired });
        match moved["signed_by"].as_str() {
            Some(_) => self.sign("moved", &claims),
            None => self.root.jws(&json!({ "alg": "ES256", "typ": "fieldpass-moved+jwt" }), &claims),
        }
    }
}

/// An absent list is empty.
pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn summarise(request: &Value, records: usize) -> Value {
    let addresses: Vec<&str> =
        list(&request["addresses"]).iter().map(|url| name_of(url.as_str().unwrap())).collect();
    json!({
        "standing": request["standing"], "records": records, "follow": list(&request["follow"]).len(),
        "paused": request["operators"][0]["paused"], "stale": request["operators"][0]["stale"], "addresses": addresses,
    })
}

impl Transport for ScriptedHub {
    fn send(&self, request: Request<Vec<u8>>, _: Duration) -> Sending<'_> {
        Box::pin(async move {
            let (status, body) = self.reply(&request)?;
            let response = Response::builder().status(status);
            let response = match status {
                502 => response,
                429 => response.header("retry-after", "1"),
                _ => response.header(dpop::NONCE_HEADER, "nonce"),
            };
            Ok(response.body(body).unwrap())
        })
    }
}
