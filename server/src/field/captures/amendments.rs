//! Decides whether an amendment from a phone may be delivered, going by the capture that it amends.

use fieldpass_protocol::ids::{CaptureId, Kind, PlantId, UserId};
use fieldpass_protocol::receipt::HoldReason;
use fieldpass_protocol::words;

use super::{CaptureStatus, stored};
use crate::access::apps::App;
use crate::base::db::{DbResult, Tx, sql, word_column};

words! {
    /// An agent hears each of these as `refused_by_policy`.
    pub enum AmendmentFault {
        TurnedOff = "turned_off",
        OriginalUnknown = "original_unknown",
        NotItsAuthor = "not_its_author",
        OtherKind = "other_kind",
        OriginalHeld = "original_held",
    }
}
word_column!(AmendmentFault);

impl AmendmentFault {
    pub fn sentence(self) -> &'static str {
        match self {
            Self::TurnedOff => "It corrects an earlier capture, and the app does not take corrections.",
            Self::OriginalUnknown => {
                "It corrects a capture that this plant does not have, or no longer keeps."
            }
            Self::NotItsAuthor => "It corrects a capture that someone else made.",
            Self::OtherKind => "It corrects a capture of another kind.",
            Self::OriginalHeld => "It corrects a capture that was held.",
        }
    }
}

/// What matters about a capture that is amended.
pub struct Original {
    pub plant: PlantId,
    pub owner: Option<UserId>,
    pub kind: Kind,
    pub status: CaptureStatus,
}

/// `original` is `None` unless the same app and organisation still have it.
pub fn fault(
    original: Option<&Original>,
    plant: &PlantId,
    author: Option<UserId>,
    kind: &Kind,
) -> Option<AmendmentFault> {
    let Some(original) = original.filter(|original| original.plant == *plant) else {
        return Some(AmendmentFault::OriginalUnknown);
    };
    if author.is_none() || original.owner != author {
        Some(AmendmentFault::NotItsAuthor)
    } else if original.kind != *kind {
        Some(AmendmentFault::OtherKind)
    } else {
        matches!(original.status, CaptureStatus::Held | CaptureStatus::Discarded)
            .then_some(AmendmentFault::OriginalHeld)
    }
}

/// While an amendment waited for files, its original may have been held or discarded, or amendments turned off.
pub(super) async fn judge_again(tx: &mut Tx, app: &App, id: CaptureId) -> DbResult<Option<HoldReason>> {
    let waited: stored::StoredCapture =
        sql!("SELECT * FROM captures WHERE listed AND id = $1", id).one(tx).await?;
    let Some(amendment) = waited.amendment() else { return Ok(None) };
    let fault = match stored::find(tx, amendment.original).await? {
        _ if !app.amendments => AmendmentFault::TurnedOff,
        Some(original) if original.status == CaptureStatus::Delivered => return Ok(None),
        _ => AmendmentFault::OriginalHeld,
    };
    sql!("UPDATE captures SET amendment_fault = $2 WHERE listed AND id = $1", id, fault).run(tx).await?;
    Ok(Some(HoldReason::RefusedByPolicy))
}

#[cfg(test)]
mod tests {
    use super::AmendmentFault::{NotItsAuthor, OriginalHeld, OriginalUnknown, OtherKind};
    use super::*;
    use crate::base::text::literal;

    #[test]
    fn only_its_author_amends_a_capture_at_its_plant_and_only_if_it_was_not_held() {
        let [author, other] = [1, 2].map(|byte| Some(UserId::from_bytes([byte; 16])));
        for (plant, owner, kind, status, expected) in [
            ("north", author, "reading", CaptureStatus::Delivered, None),
            ("north", author, "reading", CaptureStatus::Incomplete, None),
            ("south", author, "reading", CaptureStatus::Delivered, Some(OriginalUnknown)),
            ("north", other, "reading", CaptureStatus::Delivered, Some(NotItsAuthor)),
            ("north", None, "reading", CaptureStatus::Delivered, Some(NotItsAuthor)),
            ("north", author, "hazard", CaptureStatus::Delivered, Some(OtherKind)),
            ("north", author, "reading", CaptureStatus::Held, Some(OriginalHeld)),
            ("north", author, "reading", CaptureStatus::Discarded, Some(OriginalHeld)),
        ] {
            let original = Original { plant: literal(plant), owner, kind: literal(kind), status };
            assert_eq!(fault(Some(&original), &literal("north"), author, &literal("reading")), expected);
        }
        assert_eq!(fault(None, &literal("north"), author, &literal("reading")), Some(OriginalUnknown));
    }
}
