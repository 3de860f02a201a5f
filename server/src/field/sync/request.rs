//! Parses a sync request, after checking that it cannot swell in memory.

use fieldpass_protocol::extended::ExtendedRequest;
use fieldpass_protocol::limits::KIB;
use fieldpass_protocol::sync::BadRequest;

use crate::base::json_values::Extent;

/// A request with every list full has about a thousand.
const MOST_VALUES: usize = 10_000;
/// Only a batch's leases are large. A request with no batch may wait for a minute, and is held all that time.
const BYTES_WITHOUT_BATCH: usize = 256 * KIB;

/// Takes the text, so that it is freed once it is parsed.
pub fn parse(json: Vec<u8>, has_no_records: bool) -> Result<ExtendedRequest, BadRequest> {
    if has_no_records && json.len() > BYTES_WITHOUT_BATCH {
        return Err(BadRequest::Over("size in bytes", BYTES_WITHOUT_BATCH as u64));
    }
    if json.len() > MOST_VALUES && Extent::of(&json).values > MOST_VALUES {
        return Err(BadRequest::Json(format!("it has more than {MOST_VALUES} values")));
    }
    ExtendedRequest::parse(&json)
}
