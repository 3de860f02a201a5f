//! What must hold for any valid input. `fuzz/` has what must hold for any input at all.

use fieldpass_protocol::capture::{Attachment, Header, Position, Record};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{ChainId, DeviceId};
use fieldpass_protocol::json::{self, BadPayload};
use fieldpass_protocol::lease::LeaseId;
use fieldpass_protocol::receipt::{HoldReason, Outcome, Receipt};
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::{envelope, text};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        any::<i64>().prop_map(Value::from),
        r#"[\[\]{}"\\a-zé\n]{0,12}"#.prop_map(Value::from),
        Just(Value::Null)
    ];
    leaf.prop_recursive(6, 40, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            vec((".{0,4}", inner), 0..4).prop_map(Value::from_iter)
        ]
    })
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

fn any_header() -> impl Strategy<Value = Header> {
    let file =
        (any::<[u8; 32]>(), 0..1_u64 << 26, "[^/\\\\\\p{Cc}]{1,60}").prop_map(|(digest, size, name)| {
            Attachment { sha256: Digest(digest), size, name, media_type: "image/jpeg".into() }
        });
    ("[a-z][a-z0-9._:-]{0,63}", any::<([u8; 12], bool, i64, i64)>(), vec(file, 0..=16)).prop_map(
        |(kind, (lease, uncertain, skew, at), attachments)| Header {
            kind: kind.parse().unwrap(),
            lease: LeaseId(lease),
            uncertain,
            attachments,
            skew,
            at,
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn an_envelope_gives_back_its_frames_and_no_prefix_of_it_opens(head in any::<Vec<u8>>(), frames in vec(any::<Vec<u8>>(), 0..8), cut: Index) {
        let body = envelope::encode(&head, &frames);
        prop_assert_eq!(envelope::decode(&body), Ok(envelope::Envelope { head, frames }));
        prop_assert!(envelope::decode(&body[..cut.index(body.len())]).is_err());
    }

    #[test]
    fn a_record_gives_back_its_header_and_its_payload_byte_for_byte(header in any_header(), value in any_json()) {
        let written = format!("{value:#}");
        let bytes = Record { header: header.clone(), payload: json::payload(written.as_bytes()).unwrap() }.to_bytes();
        let read = Record::parse(&bytes).unwrap();
        prop_assert_eq!((&read.header, read.payload.get()), (&header, written.as_str()));
        prop_assert!(header.device_time().to_string().parse::<Timestamp>().is_ok());
    }

    #[test]
    fn nesting_is_counted_as_a_parser_would(value in any_json(), wrappers in 55_usize..66) {
        let wrapped = (0..wrappers).fold(value, |inner, _| json!([inner]));
        prop_assert_eq!(json::payload(wrapped.to_string().as_bytes()).err(), (depth(&wrapped) > 64).then_some(BadPayload::TooDeep));
    }

    #[test]
    fn changing_dropping_or_swapping_a_record_changes_the_head(records in vec(any::<[u8; 9]>(), 2..8), at: Index) {
        let first = Position::first(DeviceId::from_bytes([1; 16]), ChainId::from_bytes([2; 16]), 1);
        let head = |records: &[[u8; 9]]| records.iter().fold(first, |position, record| position.next(position.hash(record))).prev;
        let at = at.index(records.len() - 1);
        let (mut changed, mut dropped, mut swapped) = (records.clone(), records.clone(), records.clone());
        changed[at][0] ^= 1;
        dropped.remove(at);
        swapped.swap(at, at + 1);
        prop_assert!([changed, dropped, swapped].iter().all(|other| head(other) != head(&records)));
    }

    #[test]
    fn a_seal_opens_only_unchanged_in_its_place_under_its_key(plain in any::<Vec<u8>>(), bit: Index) {
        let key = SealKey::generate();
        let mut sealed = key.seal(b"here", &plain);
        prop_assert_eq!(key.open(b"here", &sealed), Ok(plain));
        prop_assert!(key.open(b"there", &sealed).is_err() && SealKey::generate().open(b"here", &sealed).is_err());
        let bit = bit.index(sealed.len() * 8);
        sealed[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(key.open(b"here", &sealed).is_err());
    }

    #[test]
    fn a_receipt_gives_back_every_outcome(flags in vec(any::<(bool, bool)>(), 0..60)) {
        let outcome = |(is_held, incomplete): (bool, bool)| Outcome { held: is_held.then_some(HoldReason::Recovered), review: None, incomplete };
        let outcomes: Vec<Outcome> = flags.into_iter().map(outcome).collect();
        let sent: Receipt = serde_json::from_str(&json::to_string(&Receipt::new(Digest([0; 32]), outcomes.clone()))).unwrap();
        prop_assert_eq!((sent.count(), sent.outcomes().collect::<Vec<_>>()), (outcomes.len(), outcomes));
    }

    #[test]
    fn any_time_and_any_digest_read_back_from_their_text(millis in prop_oneof![any::<i64>(), 0..1_i64 << 48], digest in any::<[u8; 32]>().prop_map(Digest)) {
        let time = Timestamp::from_millis(millis);
        prop_assert_eq!(time.to_string().parse::<Timestamp>().unwrap(), time);
        prop_assert_eq!([Digest::parse(&digest.to_string()), Digest::from_hex(&digest.to_hex())], [Some(digest); 2]);
    }

    #[test]
    fn marked_text_reads_the_same_in_every_encoding(written in ".*") {
        let marked = format!("\u{FEFF}{written}");
        let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), marked.clone().into_bytes()] {
            prop_assert_eq!(text::decode(&bytes).unwrap(), written.as_str());
        }
    }
}

#[test]
fn a_reason_from_a_later_hub_is_still_a_hold() {
    let outcome: Outcome = serde_json::from_str(r#"{"held": "not_invented_yet", "later_field": 1}"#).unwrap();
    assert_eq!(outcome.held, Some(HoldReason::Other));
}
