//! A correction: a new capture whose record's first line names the capture that it amends.

use serde::{Deserialize, Serialize};

use crate::capture::{BadRecord, Header, Record};
use crate::ids::{CaptureId, DeviceId};
use crate::json::{self, is_default};
use crate::limits::{AMENDMENT_REASON_CHARS, RECORD_HEADER_BYTES, SEQ};

/// Names a capture. The hub finds captures by device and sequence number, so the id alone is not enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CaptureRef {
    pub id: CaptureId,
    pub device: DeviceId,
    pub seq: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Amendment {
    #[serde(flatten)]
    pub original: CaptureRef,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The original should never have been made. The payload is then `null`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub withdraws: bool,
}

#[derive(Serialize)]
struct AmendingHeader<'a> {
    #[serde(flatten)]
    header: &'a Header,
    amends: &'a Amendment,
}

#[derive(Deserialize)]
struct AmendsMember {
    amends: Option<Amendment>,
}

impl Amendment {
    /// A blank reason counts as none.
    pub fn replacing(original: CaptureRef, reason: Option<&str>) -> Result<Self, BadRecord> {
        let reason = reason.map(str::trim).filter(|reason| !reason.is_empty()).map(String::from);
        Self { original, reason, withdraws: false }.checked()
    }

    pub fn withdrawing(original: CaptureRef, reason: Option<&str>) -> Result<Self, BadRecord> {
        Ok(Self { withdraws: true, ..Self::replacing(original, reason)? })
    }

    /// What a record amends. `None` for an ordinary capture.
    pub fn of(record: &[u8]) -> Result<Option<Self>, BadRecord> {
        let end = record.iter().take(RECORD_HEADER_BYTES).position(|&byte| byte == b'\n');
        let line = end.and_then(|end| record.get(..end)).ok_or(BadRecord::NoHeader)?;
        let member: AmendsMember =
            serde_json::from_slice(line).map_err(|error| BadRecord::Header(error.to_string()))?;
        member.amends.map(Self::checked).transpose()
    }

    /// The bytes of `record`, with this amendment in its first line.
    pub fn write(&self, record: &Record<'_>) -> Vec<u8> {
        let line = json::to_string(&AmendingHeader { header: &record.header, amends: self });
        [line.as_bytes(), b"\n", record.payload.get().as_bytes()].concat()
    }

    fn checked(self) -> Result<Self, BadRecord> {
        let reason = self.reason.as_deref().unwrap_or_default();
        let fault = if reason.chars().nth(AMENDMENT_REASON_CHARS).is_some() {
            format!("the reason is over {AMENDMENT_REASON_CHARS} characters")
        } else if reason.contains(|c: char| c.is_control() && !"\n\r\t".contains(c)) {
            "the reason has a control character".into()
        } else if self.original.seq > SEQ {
            format!("the amended capture's seq is over {SEQ}")
        } else {
            return Ok(self);
        };
        Err(BadRecord::Header(fault))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORDINARY: &[u8] = b"{\"kind\":\"reading\",\"lease\":\"AAAAAAAAAAAAAAAA\",\"skew\":0,\"at\":5}\n55";

    fn original() -> CaptureRef {
        CaptureRef { id: CaptureId::from_bytes([1; 16]), device: DeviceId::from_bytes([2; 16]), seq: 7 }
    }

    #[test]
    fn an_amendment_is_also_an_ordinary_record() {
        let record = Record::parse(ORDINARY).unwrap();
        let amendment = Amendment::withdrawing(original(), Some(" Wrong pump ")).unwrap();
        let bytes = amendment.write(&record);
        assert_eq!(Record::parse(&bytes).unwrap().to_bytes(), ORDINARY);
        assert_eq!(amendment.reason.as_deref(), Some("Wrong pump"));
        assert_eq!(Amendment::of(&bytes), Ok(Some(amendment)));
        assert_eq!(Amendment::of(ORDINARY), Ok(None));
    }

    #[test]
    fn a_reason_is_limited_in_characters_and_has_no_control_character() {
        let with = |reason: &str| Amendment::replacing(original(), Some(reason));
        assert!(with(&"é".repeat(AMENDMENT_REASON_CHARS)).is_ok());
        assert!(with(&"é".repeat(AMENDMENT_REASON_CHARS + 1)).is_err());
        assert!(with("two\nlines").is_ok());
        assert!(with("a\0b").is_err());
        assert_eq!(with("  ").unwrap().reason, None);
    }
}
