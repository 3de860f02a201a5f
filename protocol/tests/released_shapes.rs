//! Code as a program may have written it against the first release. If this stops compiling, so does that
//! program. Do not edit it to fit: put what is new in `extended`.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::extended::{ExtendedAnswer, ExtendedChunkReply, ExtendedRequest};
use fieldpass_protocol::receipt::{Outcome, Receipt, Review, Run};
use fieldpass_protocol::sync::{
    BadRequest, ChainHead, ChunkReply, DeviceStanding, Reason, Refusal, SyncAnswer, SyncRequest, Verdict,
};
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

#[test]
fn released_structs_are_built_by_literals_and_have_the_same_json_as_the_extended_ones() {
    let request = SyncRequest {
        standing: DeviceStanding::Revoked,
        pending: 1,
        operators: Vec::new(),
        sign_outs: Vec::new(),
        chain: None,
        newest_kept: None,
        batch: None,
        follow: Vec::new(),
        lost: Vec::new(),
        pull_bytes: 2,
        wait: 3,
    };
    assert_eq!(json!(ExtendedRequest::parse(json!(request).to_string().as_bytes()).unwrap()), json!(request));

    let hash = Digest::of(b"a capture");
    let outcome = Outcome { held: None, review: Some(Review::Released), incomplete: false };
    let answer = SyncAnswer {
        proof: "proof".into(),
        device: "01945c3e-7a00-7000-8000-00000000d001".parse().unwrap(),
        time: Timestamp::from_seconds(10_000),
        standing: DeviceStanding::Active,
        operators: Vec::new(),
        chain_head: Some(ChainHead { seq: 1, hash }),
        receipt: Some(Receipt { head: hash, runs: vec![Run { count: 1, outcome }] }),
        refusal: None,
        followed: Vec::new(),
        wanted: Vec::new(),
    };
    for refusal in Refusal::ALL {
        let answer = SyncAnswer { refusal: Some(*refusal), ..answer.clone() };
        assert_eq!(json!(ExtendedAnswer::from(answer.clone())), json!(answer));
    }

    let reply = ChunkReply { offset: 1, done: false, standing: DeviceStanding::Active };
    assert_eq!(json!(ExtendedChunkReply::unfinished(1, Some(reply.standing))), json!(reply));
}

#[test]
fn released_enums_are_matched_with_no_wildcard() {
    let (DeviceStanding::Active | DeviceStanding::Revoked | DeviceStanding::Wiped) = DeviceStanding::Active;
    let (Refusal::Resend | Refusal::UploadClosed | Refusal::UnknownOrigin | Refusal::Unreadable) =
        Refusal::Resend;
    let (Review::Released | Review::Discarded) = Review::Released;
    let (BadRequest::Json(_) | BadRequest::Over(_, _)) = BadRequest::Over("wait", 1);
    let removed = Verdict::Removed(Reason { code: "code".into(), message: "message".into() });
    let (Verdict::Good | Verdict::Stale | Verdict::SignInAgain(_) | Verdict::Removed(_)) = removed;
}
