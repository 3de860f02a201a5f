//! Checks that each parser, given any input at all, does not panic and accepts only what is valid.
//!
//! Each check returns whether the input was accepted. `make fuzz` runs them under libFuzzer, and
//! `tests/mutations.rs` runs them on seeded mutations.

pub mod pages;
#[path = "../../../agent-core/src/store/sqlite_pages.rs"]
mod sqlite_pages;

use std::sync::LazyLock;

use fieldpass_protocol::capture::Record;
use fieldpass_protocol::document::Change;
use fieldpass_protocol::encoding::from_base64url;
use fieldpass_protocol::enroll::EnrollRequest;
use fieldpass_protocol::extended::{ExtendedAnswer, ExtendedRequest};
use fieldpass_protocol::lease::Lease;
use fieldpass_protocol::limits::{BATCH_CAPTURES, ENVELOPE_BYTES, OPERATORS, PAYLOAD_BYTES};
use fieldpass_protocol::link::EnrollmentLink;
use fieldpass_protocol::trust::Root;
use fieldpass_protocol::{address, dpop, json, text};
use serde_json::{Value, json};

static VECTORS: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../vectors/v1.json")).unwrap());

fn vector(pointer: &str) -> &'static str {
    VECTORS.pointer(pointer).and_then(Value::as_str).unwrap()
}

pub struct Target {
    pub name: &'static str,
    pub check: fn(&[u8]) -> bool,
    /// Inputs that it accepts.
    pub seeds: Vec<Vec<u8>>,
}

pub fn targets() -> [Target; 7] {
    let body = from_base64url(vector("/request/body")).unwrap();
    let request = fieldpass_protocol::envelope::decode(&body).unwrap().head;
    let id = vector("/captures/0/id");
    let digest = vector("/captures/0/hash");
    let answer = json!({
        "proof": "p", "device": id, "time": "2031-03-03T06:00:00Z", "standing": "active",
        "operators": [{ "sid": id, "verdict": "removed", "code": "c", "message": "m", "page": { "digest": digest, "cursor": "c" } }],
        "receipt": { "head": digest, "runs": [{ "count": 2, "held": "recovered", "incomplete": true }] },
        "refusal": "from_a_later_hub", "followed": [{ "id": id, "held": "later", "review": "later" }],
        "wanted": [{ "device": id, "sha256": digest, "offset": 7 }],
    });
    let page = br#"[{"collection":"orders","key":"a","body":null},{"collection":"orders","key":"b"}]"#;
    let texts = |pointers: &[&str]| pointers.iter().map(|pointer| vector(pointer).into()).collect();
    [
        Target { name: "envelope", check: envelope, seeds: vec![body] },
        Target { name: "record", check: record, seeds: texts(&["/captures/0/record", "/captures/1/record"]) },
        Target { name: "link", check: link, seeds: texts(&["/link/text"]) },
        Target { name: "proof", check: proof, seeds: texts(&["/request/proof"]) },
        Target { name: "statement", check: statement, seeds: texts(&["/lease/signed"]) },
        Target {
            name: "messages",
            check: messages,
            seeds: vec![request, answer.to_string().into(), page.into()],
        },
        Target { name: "pages", check: pages::check, seeds: vec![pages::Sample::make().input] },
    ]
}

pub fn envelope(input: &[u8]) -> bool {
    use fieldpass_protocol::envelope::{decode, encode};
    let Ok(opened) = decode(input) else { return false };
    assert!(
        opened.frames.len() <= BATCH_CAPTURES
            && opened.head.len() + opened.frames.concat().len() <= ENVELOPE_BYTES
    );
    assert_eq!(decode(&encode(&opened.head, &opened.frames)).as_ref(), Ok(&opened));
    true
}

pub fn record(input: &[u8]) -> bool {
    let Ok(record) = Record::parse(input) else { return false };
    assert!(record.payload.get().len() <= PAYLOAD_BYTES && input.ends_with(record.payload.get().as_bytes()));
    assert_eq!(Record::parse(&record.to_bytes()).unwrap().header, record.header);
    // The payload must not be able to close the feed's own brackets.
    let feed = format!("[{},0]", record.payload.get());
    assert_eq!(serde_json::from_str::<Vec<&serde_json::value::RawValue>>(&feed).unwrap().len(), 2);
    assert!(record.header.device_time().to_string().ends_with('Z'));
    true
}

pub fn link(input: &[u8]) -> bool {
    let Some(link) = text::decode(input).ok().and_then(|text| text.parse::<EnrollmentLink>().ok()) else {
        return false;
    };
    assert!(address::is_secure(&link.hub.url(address::SYNC)));
    if let Ok(again) = link.reveal().expose().parse::<EnrollmentLink>() {
        assert_eq!(
            (again.hub, again.root, again.secret.expose()),
            (link.hub, link.root, link.secret.expose())
        );
    }
    true
}

/// ECDSA lets anyone turn one valid signature into a second, so only the signed part must be the same.
fn is_genuine(input: &str, genuine: &str) -> bool {
    input.rsplit_once('.').map(|(signed, _)| signed) == genuine.rsplit_once('.').map(|(signed, _)| signed)
}

pub fn proof(input: &[u8]) -> bool {
    let input = String::from_utf8_lossy(input);
    let is_accepted = dpop::verify(&input).is_ok();
    assert!(!is_accepted || is_genuine(&input, vector("/request/proof")));
    is_accepted
}

pub fn statement(input: &[u8]) -> bool {
    let root: Root = serde_json::from_value(VECTORS["root"]["jwk"].clone()).unwrap();
    let input = String::from_utf8_lossy(input);
    let is_accepted = root.verify::<Lease>(&input).is_ok();
    assert!(!is_accepted || is_genuine(&input, vector("/lease/signed")));
    is_accepted
}

/// The JSON inside envelopes and statements, which a fuzzer could not reach through a signature.
pub fn messages(input: &[u8]) -> bool {
    let request = ExtendedRequest::parse(input).map(|request| {
        assert!(request.base.operators.len() <= OPERATORS);
        request.base.batch.iter().for_each(|batch| assert!(batch.first.next(batch.first.hash(b"")).seq > 0));
        ExtendedRequest::parse(json::to_string(&request).as_bytes()).unwrap();
    });
    let answer = serde_json::from_slice(input).map(|answer: ExtendedAnswer| {
        answer.receipt.iter().for_each(|receipt| assert_eq!(receipt.outcomes().count(), receipt.count()));
        serde_json::from_str::<ExtendedAnswer>(&json::to_string(&answer)).unwrap();
    });
    let others = [
        serde_json::from_slice::<Vec<Change>>(input).is_ok(),
        serde_json::from_slice::<Lease>(input).is_ok(),
        serde_json::from_slice::<EnrollRequest>(input).is_ok(),
    ];
    request.is_ok() || answer.is_ok() || others.contains(&true)
}
