//! Text as editors and shells save it: UTF-8, or UTF-16 marked by a byte-order mark.

use std::borrow::Cow;

use thiserror::Error;

#[derive(Debug, Error, PartialEq, Eq)]
pub enum BadText {
    #[error("it is not UTF-8 (see line {line}); save it as UTF-8")]
    NotUtf8 { line: usize },
    #[error("it is marked as UTF-16 but is not; save it as UTF-8")]
    NotUtf16,
}

pub fn is_utf16(start: &[u8]) -> bool {
    matches!(start, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..])
}

/// Decodes `bytes` and drops the byte-order mark. An unmarked code page is refused, not guessed.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, BadText> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| match rest.as_chunks::<2>() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok(),
        _ => None,
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes).ok_or(BadText::NotUtf16),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes).ok_or(BadText::NotUtf16),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => {
            str::from_utf8(rest).map(Cow::Borrowed).map_err(|error| BadText::NotUtf8 {
                line: rest.iter().take(error.valid_up_to()).filter(|&&b| b == b'\n').count() + 1,
            })
        }
    }
}
