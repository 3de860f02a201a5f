//! Decodes a text file. What cannot be decoded becomes U+FFFD, so that the error can name its cell.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{FileFault, ReadOptions, quoted};

pub fn decode<'a>(
    file: &'a [u8],
    options: &ReadOptions,
    warnings: &mut Vec<FileFault>,
) -> Result<Cow<'a, str>, FileFault> {
    let utf32 = |rest: &[u8], unit: fn([u8; 4]) -> u32| {
        rest.as_chunks().0.iter().map(|bytes| char::from_u32(unit(*bytes)).unwrap_or('\u{FFFD}')).collect()
    };
    let encoding = match (file, &options.encoding) {
        ([0xFF, 0xFE, 0, 0, rest @ ..], _) => return Ok(utf32(rest, u32::from_le_bytes)),
        ([0, 0, 0xFE, 0xFF, rest @ ..], _) => return Ok(utf32(rest, u32::from_be_bytes)),
        (_, Some(label)) => {
            Encoding::for_label_no_replacement(label.as_str().as_bytes()).ok_or_else(|| {
                FileFault::of_file(format!(
                    "{} is not a known encoding. Try a name such as windows-1250.",
                    quoted(label.as_str())
                ))
            })?
        }
        _ => unmarked_utf16(file).unwrap_or(UTF_8),
    };
    let is_assumed_utf8 =
        encoding == UTF_8 && options.encoding.is_none() && Encoding::for_bom(file).is_none();
    if is_assumed_utf8 && str::from_utf8(file).is_err() {
        let western = WINDOWS_1252.decode(file).0;
        if reads_as_western(&western) {
            warnings.push(FileFault::of_file("The file is not UTF-8, and was read as windows-1252. If a name looks wrong, give its encoding."));
            return Ok(western);
        }
    }
    // A byte-order mark overrules `encoding`.
    Ok(encoding.decode(file).0)
}

/// Detects UTF-16 with no byte-order mark. The header row is ASCII, so every other byte in it is zero.
fn unmarked_utf16(file: &[u8]) -> Option<&'static Encoding> {
    let units = || file.as_chunks::<2>().0.iter().take(200);
    let is_mostly = |test: fn(&&[u8; 2]) -> bool| units().filter(test).count() * 3 > units().count();
    match (is_mostly(|unit| matches!(unit, [1..=255, 0])), is_mostly(|unit| matches!(unit, [0, 1..=255]))) {
        (true, false) => Some(UTF_16LE),
        (false, true) => Some(UTF_16BE),
        _ => None,
    }
}

/// Whether text that was decoded as windows-1252 looks right. Other code pages give symbols, runs of accents, or
/// capitals in the middle of a word.
fn reads_as_western(text: &str) -> bool {
    let mut before = ' ';
    let mut run = 0;
    text.chars().all(|c| {
        let is_letter = ('À'..='ü').contains(&c) && !"×÷ÐðÞþÝ".contains(c);
        run = if is_letter { run + 1 } else { 0 };
        let fits = c.is_ascii()
            || "\u{A0}‘’“”–—€°".contains(c)
            || (is_letter && run < 3 && !(c.is_uppercase() && before.is_lowercase()));
        before = c;
        fits
    })
}
