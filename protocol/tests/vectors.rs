//! The vectors were computed from the written protocol with another crypto library, so these tests
//! show that this crate and that text agree.

use fieldpass_protocol::amendment::Amendment;
use fieldpass_protocol::capture::{Position, Record};
use fieldpass_protocol::encoding::{Digest, from_base64url};
use fieldpass_protocol::extended::{ExtendedAnswer, ExtendedRequest};
use fieldpass_protocol::ids::CaptureId;
use fieldpass_protocol::lease::{Lease, LeaseId, TokenBinding};
use fieldpass_protocol::link::EnrollmentLink;
use fieldpass_protocol::moved::Moved;
use fieldpass_protocol::seal::{self, SealKey};
use fieldpass_protocol::sync::SyncRequest;
use fieldpass_protocol::trust::Root;
use fieldpass_protocol::{dpop, envelope};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

fn vector<T: DeserializeOwned>(pointer: &str) -> T {
    let all: Value = serde_json::from_str(include_str!("../vectors/v1.json")).unwrap();
    serde_json::from_value(all.pointer(pointer).unwrap().clone()).unwrap()
}

fn text(pointer: &str) -> String {
    vector(pointer)
}

fn bytes(pointer: &str) -> Vec<u8> {
    from_base64url(&text(pointer)).unwrap()
}

#[test]
fn a_link_names_the_hub_its_secret_and_its_root() {
    let link: EnrollmentLink = text("/link/text").parse().unwrap();
    assert_eq!(
        (link.hub.to_string(), link.secret.expose()),
        (text("/link/hub"), text("/link/secret").as_str())
    );
    assert_eq!(
        (link.root, vector::<Root>("/root/jwk").0.thumbprint()),
        (vector("/root/thumbprint"), link.root)
    );
    assert_eq!(link.reveal().expose(), text("/link/text"));
}

#[test]
fn a_lease_verifies_under_the_root_and_binds_its_tokens() {
    let (root, signed): (Root, _) = (vector("/root/jwk"), text("/lease/signed"));
    let lease: Lease = root.verify(&signed).unwrap();
    assert_eq!((json!(lease), LeaseId::of(&signed)), (vector("/lease/claims"), vector("/lease/id")));
    assert_eq!(
        lease.tokens.digest,
        TokenBinding::digest(&text("/lease/access_token"), &text("/lease/refresh_token"))
    );
    for (fault, signed) in vector::<std::collections::BTreeMap<String, String>>("/leases_to_refuse") {
        assert!(root.verify::<Lease>(&signed).is_err(), "a lease {fault} was accepted");
    }
}

#[test]
fn records_chain_and_open() {
    let key: SealKey = vector("/queue_key");
    let mut position: Position = vector("/captures/0/position");
    assert!(position.is_first());
    for index in 0..2 {
        let at = |field| format!("/captures/{index}/{field}");
        let record = text(&at("record")).into_bytes();
        let hash = position.hash(&record);
        assert_eq!(
            (position, hash, CaptureId::of(hash)),
            (vector(&at("position")), vector(&at("hash")), vector(&at("id")))
        );
        assert_eq!(Record::parse(&record).unwrap().to_bytes(), record);
        assert_eq!(key.open(&seal::record_context(&position), &bytes(&at("sealed"))).unwrap(), record);
        position = position.next(hash);
    }
    assert_eq!(
        key.open(seal::LEASE_CONTEXT, &bytes("/sealed_lease")).unwrap(),
        text("/lease/signed").into_bytes()
    );
    assert_eq!(
        key.open(&seal::segment_context(0), &bytes("/attachment/sealed")).unwrap(),
        bytes("/attachment/content")
    );
}

#[test]
fn amendments_continue_the_chain_and_name_what_they_correct() {
    let all: Value = serde_json::from_str(include_str!("../vectors/amendments.json")).unwrap();
    let captures = all["captures"].as_array().unwrap();
    assert_eq!(captures.len(), 3);
    let mut position = vector::<Position>("/captures/1/position").next(vector("/captures/1/hash"));
    for capture in captures {
        let record = capture["record"].as_str().unwrap().as_bytes();
        let hash = position.hash(record);
        let amendment = Amendment::of(record).unwrap().unwrap();
        assert_eq!(
            json!([position, hash, CaptureId::of(hash), amendment]),
            json!([capture["position"], capture["hash"], capture["id"], capture["amends"]])
        );
        assert_eq!(amendment.write(&Record::parse(record).unwrap()), record);
        position = position.next(hash);
    }
}

#[test]
fn a_request_opens_and_its_proof_covers_it() {
    let body = bytes("/request/body");
    let opened = envelope::decode(&body).unwrap();
    assert_eq!(
        SyncRequest::parse(&opened.head).unwrap().batch.unwrap().first,
        vector("/captures/0/position")
    );
    assert_eq!(
        json!(ExtendedRequest::parse(&opened.head).unwrap().base),
        json!(SyncRequest::parse(&opened.head).unwrap())
    );
    assert_eq!(opened.frames, [0, 1].map(|index| text(&format!("/captures/{index}/record")).into_bytes()));
    let (key, claims) = dpop::verify(&text("/request/proof")).unwrap();
    assert_eq!(
        (key.thumbprint(), claims.body, claims.head),
        (vector("/request/jkt"), Some(Digest::of(&body)), vector("/captures/1/hash"))
    );
}

fn answer_vectors() -> (Root, Value) {
    let all: Value = serde_json::from_str(include_str!("../vectors/answers.json")).unwrap();
    (serde_json::from_value(all["root"].clone()).unwrap(), all)
}

fn cases(vectors: &Value) -> &serde_json::Map<String, Value> {
    vectors.as_object().filter(|cases| !cases.is_empty()).unwrap()
}

#[test]
fn answers_verify_and_unknown_words_get_their_safe_meanings() {
    let (root, all) = answer_vectors();
    for (name, case) in cases(&all["answers"]) {
        let opened = envelope::decode(&from_base64url(case["body"].as_str().unwrap()).unwrap()).unwrap();
        let answer: ExtendedAnswer = root.verify(str::from_utf8(&opened.head).unwrap()).unwrap();
        assert_eq!(json!(answer), case["reads_as"], "{name}");
        let promised = answer.operators.iter().filter_map(|entry| Some(entry.page.as_ref()?.digest));
        assert!(promised.eq(opened.frames.iter().map(|frame| Digest::of(frame))), "{name}");
    }
}

#[test]
fn a_notice_of_a_move_verifies_only_under_the_root_key_itself() {
    let (root, all) = answer_vectors();
    let moved = Moved::verify(&root, all["moved"]["signed"].as_str().unwrap()).unwrap();
    assert_eq!(json!(moved), all["moved"]["claims"]);
    for (fault, signed) in cases(&all["moves_to_refuse"]) {
        assert!(Moved::verify(&root, signed.as_str().unwrap()).is_err(), "a notice {fault} was accepted");
    }
}
