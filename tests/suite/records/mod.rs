//! Records: reading, charting, exporting and correcting delivered captures, and hearing about them.

mod alerts;
mod charts;
mod correcting;
mod exports;
mod listing;
mod odata;
mod readers;
mod retention;
mod webhooks;

use std::path::Path;

use fieldpass_protocol::ids::CaptureId;
use fieldpass_tests::http::Reply;
use fieldpass_tests::processes::{Ran, command};
use fieldpass_tests::raw_device::RawDevice;

use crate::prelude::*;
use crate::staff::*;

/// A phone that sends records exactly as the test writes them.
struct Sender(RawDevice);

impl Sender {
    async fn at(hub: &TestHub, plant: &str, operator: &str) -> Self {
        Self(RawDevice::ready_at(hub, plant, operator).await)
    }

    /// Each record is some members of its header, and its payload. Returns how an amendment would name each.
    async fn send(&mut self, hub: &TestHub, records: &[(Value, String)]) -> Vec<Value> {
        let device = &mut self.0;
        let mut names = Vec::new();
        for batch in records.chunks(2000) {
            let batch: Vec<Vec<u8>> =
                batch.iter().map(|(header, payload)| device.record(header.clone(), payload)).collect();
            device.push(hub, device.first, &batch).await;
            for record in batch {
                let hash = device.first.hash(&record);
                names
                    .push(json!({ "id": CaptureId::of(hash), "device": device.id, "seq": device.first.seq }));
                device.first = device.first.next(hash);
            }
        }
        names
    }

    async fn send_all(
        &mut self,
        hub: &TestHub,
        payloads: impl IntoIterator<Item = impl ToString>,
    ) -> Vec<Value> {
        self.send(hub, &Vec::from_iter(payloads.into_iter().map(|payload| (json!({}), payload.to_string()))))
            .await
    }

    async fn reading(&mut self, hub: &TestHub, values: Value) -> Value {
        self.send_all(hub, [filled("reading", values)]).await.remove(0)
    }

    async fn amend(&mut self, hub: &TestHub, original: &Value, values: Value) -> Value {
        let amends = with(original.clone(), json!({ "reason": "Mistyped" }));
        self.send(hub, &[(json!({ "amends": amends }), filled("reading", values).to_string())])
            .await
            .remove(0)
    }

    async fn withdraw(&mut self, hub: &TestHub, original: &Value) -> Value {
        let amends = with(original.clone(), json!({ "withdraws": true }));
        self.send(hub, &[(json!({ "amends": amends }), "null".into())]).await.remove(0)
    }
}

fn filled(form: &str, values: Value) -> Value {
    json!({ "form": form, "version": 1, "values": values })
}

fn kpa(pressure: impl Into<Value>) -> Value {
    json!({ "asset": "boiler", "pressure_kpa": pressure.into() })
}

fn id(name: &Value) -> String {
    text(&name["id"])
}

async fn publish_form(hub: &TestHub, changes: Value) {
    let options = json!([{ "value": "boiler", "label": { "ms": "Dandang", "en": "Main boiler" } }, { "value": "pump", "label": "Feed pump" }]);
    let form = json!({ "kind": "reading", "title": "Plant reading", "fields": [
        { "name": "asset", "type": "choice", "label": "Equipment", "options": options },
        { "name": "pressure_kpa", "type": "number", "label": "Pressure", "unit": "kPa", "min": 0, "max": 100, "required": true },
        { "name": "gauge", "type": "photo", "label": "Photo of the gauge" },
    ] });
    hub.backend(Method::PUT, "/collections/forms/reading")
        .json(&json!({ "body": with(form, changes) }))
        .send()
        .await
        .ok();
}

/// Publishes a second version of the form, with the pressure in bar. Returns a capture of that version.
async fn change_to_bar(hub: &TestHub, pressure: f64) -> Value {
    let field = json!({ "name": "pressure_kpa", "type": "number", "label": "Pressure", "unit": "bar" });
    publish_form(hub, json!({ "version": 2, "fields": [field] })).await;
    with(filled("reading", kpa(pressure)), json!({ "version": 2 }))
}

/// A hub with the form `reading`, and a phone at North.
async fn plant(db: Db) -> (TestHub, Sender) {
    let hub = TestHub::start(db).await;
    publish_form(&hub, json!({})).await;
    let sender = Sender::at(&hub, "north", OP1).await;
    (hub, sender)
}

async fn listed(hub: &TestHub, who: &str, query: &str) -> Vec<String> {
    column(&hub.list(who, &format!("/captures?{query}")).await, "/id")
}

async fn review(hub: &TestHub, who: &str, capture: &Value, state: &str, comment: &str) -> Reply {
    hub.post(who, &format!("/captures/{}/review", id(capture)), json!({ "state": state, "comment": comment }))
        .await
}

async fn events(hub: &TestHub) -> Vec<Value> {
    let page = hub.backend(Method::GET, "/capture-events?limit=1000").send().await.ok();
    page["items"].as_array().unwrap().clone()
}

/// Someone in the console.
struct Visitor {
    browser: Browser,
    url: String,
}

impl Visitor {
    async fn new(hub: &TestHub, who: &str) -> Self {
        let mut browser = Browser::default();
        browser.open_as(who, &hub.at("/console")).await;
        Self { browser, url: hub.at("/console") }
    }

    async fn get(&mut self, path: &str) -> Reply {
        let url = format!("{}{path}", self.url);
        self.browser.send(&url.parse().unwrap(), get(&url)).await
    }

    /// The page's text, with one space wherever it had tags.
    async fn reads(&mut self, path: &str) -> String {
        let page = self.get(path).await;
        assert_eq!(page.status, 200, "{}", words_in(&page));
        words_in(&page)
    }

    /// Posts a form of the page, and returns the text of where that leads.
    async fn posts(&mut self, path: &str, fields: Value) -> String {
        let secret =
            browser::between(&self.get(path).await.text(), r#"name="secret" value=""#, "\"").unwrap();
        let url = format!("{}{path}", self.url);
        let reply = self
            .browser
            .send(&url.parse().unwrap(), post(&url).form(&pairs(&with(fields, json!({ "secret": secret })))))
            .await;
        match reply.status {
            303 => self.reads(reply.header("location").strip_prefix("/console").unwrap()).await,
            _ => words_in(&reply),
        }
    }
}

fn words_in(page: &Reply) -> String {
    let html = page.text();
    let main = html.split_once("<main").map_or(&*html, |(_, main)| main);
    let between_tags = main.split('<').map(|part| part.split_once('>').map_or(part, |(_, text)| text));
    Vec::from_iter(between_tags.flat_map(str::split_whitespace)).join(" ")
}

#[track_caller]
fn has(words: &str, wanted: &[&str]) {
    for wanted in wanted {
        assert!(words.contains(wanted), "no {wanted:?} in: {words:.3000}");
    }
}

/// Runs a script of `tests/peers`. `None` if its packages are not installed.
async fn peer(script: &str, arguments: &[&str], token: &str, input: &[u8]) -> Option<Vec<Value>> {
    let mut run = command(peers_python()?);
    run.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("peers").join(script))
        .args(arguments)
        .env("TOKEN", token);
    let ran = Ran::from(&mut run, input).await;
    assert_eq!(ran.code, 0, "{}", ran.err);
    Some(ran.lines())
}

/// A PNG of one pixel.
fn picture() -> Vec<u8> {
    let mut png = std::io::Cursor::new(Vec::new());
    image::DynamicImage::new_rgb8(1, 1).write_to(&mut png, image::ImageFormat::Png).unwrap();
    png.into_inner()
}
