//! What the protocol has gained since its first release, and how an answer is limited to what an agent
//! understands.
//!
//! Phones update months late, and the first release rejects a whole answer that has a word that it does not
//! know. So each request names the extensions that its agent understands, and the hub uses no others.

use crate::extended::{ExtendedAnswer, ExtendedRefusal};
use crate::receipt::{Outcome, Review};
use crate::sync::{DeviceStanding, Verdict};
use crate::words;

words! {
    #[non_exhaustive]
    pub enum Extension {
        /// An answer may say that the hub has moved.
        Moved = "moved",
        /// An extension from a later agent than this hub knows.
        #[serde(other)]
        Other = "other",
    }
}

/// What the agent of this release understands.
pub const UNDERSTOOD: &[Extension] = &[Extension::Moved];

/// A verdict, refusal, review or standing.
///
/// Each implementation names every variant. So a new word does not compile until it has a fallback.
trait Word: Sized {
    /// The extension that added this word, and what to tell an agent that lacks that extension. `None` for a
    /// word of the first release.
    fn fallback(&self) -> Option<(Extension, Self)>;

    fn limit_to(&mut self, understood: &[Extension]) {
        let is_understood = |needed| needed != Extension::Other && understood.contains(&needed);
        while let Some((_, earlier)) = self.fallback().filter(|(needed, _)| !is_understood(*needed)) {
            *self = earlier;
        }
    }
}

impl Word for DeviceStanding {
    fn fallback(&self) -> Option<(Extension, Self)> {
        match self {
            Self::Active | Self::Revoked | Self::Wiped => None,
        }
    }
}

impl Word for Verdict {
    fn fallback(&self) -> Option<(Extension, Self)> {
        match self {
            Self::Good | Self::Stale | Self::SignInAgain(_) | Self::Removed(_) => None,
        }
    }
}

impl Word for ExtendedRefusal {
    fn fallback(&self) -> Option<(Extension, Self)> {
        match self {
            Self::Resend | Self::UploadClosed | Self::UnknownOrigin | Self::Unreadable => None,
            // Every agent keeps its work and stops sending on this one.
            Self::Other => Some((Extension::Other, Self::UploadClosed)),
        }
    }
}

impl Word for Option<Review> {
    fn fallback(&self) -> Option<(Extension, Self)> {
        match self {
            None | Some(Review::Released | Review::Discarded) => None,
        }
    }
}

impl ExtendedAnswer {
    /// The answer for an agent that understands only these extensions.
    #[must_use]
    pub fn limited_to(mut self, understood: &[Extension]) -> Self {
        // Every field is named, so that a new one does not compile until it is dealt with here.
        let Self {
            standing,
            operators,
            receipt,
            refusal,
            followed,
            moved,
            proof: _,
            device: _,
            time: _,
            chain_head: _,
            wanted: _,
            scans: _,
        } = &mut self;
        standing.iter_mut().for_each(|standing| standing.limit_to(understood));
        operators.iter_mut().for_each(|entry| entry.verdict.limit_to(understood));
        refusal.iter_mut().for_each(|refusal| refusal.limit_to(understood));
        let receipted = receipt.iter_mut().flat_map(|receipt| &mut receipt.runs).map(|run| &mut run.outcome);
        for outcome in receipted.chain(followed.iter_mut().map(|entry| &mut entry.outcome)) {
            // Every agent accepts any reason to hold a capture.
            let Outcome { review, held: _, incomplete: _ } = outcome;
            review.limit_to(understood);
        }
        if !understood.contains(&Extension::Moved) {
            *moved = None;
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::extended::ExtendedRequest;

    #[test]
    fn an_agent_that_names_no_extension_hears_only_the_words_of_the_first_release() {
        fn heard<T: Word + serde::Serialize>(words: impl Iterator<Item = T>) -> serde_json::Value {
            let limit = |mut word: T| {
                word.limit_to(&[]);
                word
            };
            json!(words.map(limit).collect::<Vec<_>>())
        }
        assert_eq!(heard(DeviceStanding::ALL.iter().copied()), json!(["active", "revoked", "wiped"]));
        assert_eq!(heard(Review::ALL.iter().copied().map(Some)), json!(["released", "discarded"]));
        assert_eq!(
            heard(ExtendedRefusal::ALL.iter().copied()),
            json!(["resend", "upload_closed", "unknown_origin", "unreadable", "upload_closed"])
        );
    }

    #[test]
    fn an_answer_keeps_only_the_extensions_that_the_request_names() {
        let answer: ExtendedAnswer = serde_json::from_value(json!({
            "proof": "p", "device": "01945c3e-7a00-7000-8000-00000000d001", "time": "2031-03-03T06:00:00Z",
            "standing": "revoked", "refusal": "later", "moved": "statement",
        }))
        .unwrap();
        let cases = [
            ("{}", None),
            (r#"{"understands": ["badges"]}"#, None),
            (r#"{"understands": ["badges", "moved"]}"#, Some("statement")),
        ];
        for (request, moved) in cases {
            let understood = ExtendedRequest::parse(request.as_bytes()).unwrap().understands;
            let limited = answer.clone().limited_to(&understood);
            assert_eq!(limited.moved.as_deref(), moved, "{request}");
            assert_eq!(limited.refusal, Some(ExtendedRefusal::UploadClosed), "{request}");
            assert!(limited.orders_wipe());
        }
    }
}
