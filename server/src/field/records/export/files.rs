//! Writes records' photos and other files as a ZIP, with a folder for each record.

use std::io::Write;

use fieldpass_protocol::problem::Code;
use futures_util::TryStreamExt;
use zip::write::{SimpleFileOptions, ZipWriter};

use super::{Pages, Run};
use crate::base::text::{is_stray, number};
use crate::base::time_zones::DateTime;
use crate::field::attachments::{self, IfInfected};
use crate::field::records::detail::{self, RecordFile};
use crate::field::records::selection::Selection;
use crate::field::records::table::UniqueNames;
use crate::platform::error::{OpError, OpResult};

/// A ZIP ends with a list of its files, which is in memory until then.
const MOST_RECORDS: u64 = 50_000;
const NAME_CHARS: usize = 100;

pub fn must_fit(records: u64) -> OpResult<()> {
    if records <= MOST_RECORDS {
        return Ok(());
    }
    let detail = format!(
        "One ZIP takes the files of at most {} records. Choose fewer days or one plant.",
        number(MOST_RECORDS)
    );
    Err(OpError::new(Code::TooLarge, detail))
}

/// A name that is one ordinary file on any system.
fn safe_name(name: &str) -> String {
    let is_unsafe = |c: char| c.is_control() || is_stray(c) || r#"/\:*?"<>|"#.contains(c);
    let skipped = name.chars().count().saturating_sub(NAME_CHARS);
    let plain: String = name.chars().skip(skipped).map(|c| if is_unsafe(c) { '_' } else { c }).collect();
    let plain = plain.trim_matches(['.', ' ']);
    let stem = plain.split('.').next().unwrap_or_default().to_ascii_uppercase();
    let is_a_device =
        ["", "CON", "PRN", "AUX", "NUL", "COM", "LPT"].contains(&stem.trim_end_matches(char::is_numeric));
    if is_a_device && !stem.starts_with(char::is_numeric) { format!("_{plain}") } else { plain.into() }
}

/// A ZIP's times have no zone, and start in 1980.
fn zip_time(at: DateTime) -> zip::DateTime {
    let [month, day, hour, minute, second] =
        [at.month(), at.day(), at.hour(), at.minute(), at.second()].map(i8::unsigned_abs);
    zip::DateTime::from_date_and_time(at.year().unsigned_abs(), month, day, hour, minute, second)
        .unwrap_or_default()
}

pub async fn write_zip(run: &mut Run, selections: &[Selection]) -> OpResult<()> {
    let mut zip = ZipWriter::new_stream(run.output.buffer.clone());
    // Photos hardly compress. But some readers cannot find the end of a streamed file that is only stored.
    let options = SimpleFileOptions::default().compression_level(Some(1));
    let mut missing = String::new();
    for selection in selections {
        let mut pages = Pages::of(selection);
        while let Some(page) = run.next_page(&mut pages).await? {
            for version in &page.versions {
                selection.reader.must_still_read(&run.state).await?;
                run.progress.advance(&run.state, 0).await;
                let at = selection.reader.zone(&version.row.plant_id).local(version.row.captured_at);
                let (day, options) = (at.date(), options.last_modified_time(zip_time(at)));
                let mut names = UniqueNames::default();
                for RecordFile { capture, file } in detail::files(&mut run.state.db.read(), version).await? {
                    let path = format!("{day}/{}/{}", version.row.id, names.take(&safe_name(&file.name)));
                    let opened =
                        attachments::download(&run.state, capture.device_id, &file, IfInfected::Refuse).await;
                    let mut chunks = match opened {
                        Ok(opened) => opened.object.into_stream(),
                        Err(absent) if matches!(absent.code, Code::NotFound | Code::Conflict) => {
                            missing.push_str(&format!("{path}: {absent}\r\n"));
                            continue;
                        }
                        Err(failure) => return Err(failure),
                    };
                    zip.start_file(path, options).map_err(OpError::internal)?;
                    while let Some(chunk) =
                        chunks.try_next().await.map_err(attachments::blobs::unavailable)?
                    {
                        run.state
                            .read_heavily(async { zip.write_all(&chunk) })
                            .await
                            .map_err(OpError::internal)?;
                        run.output.send().await?;
                    }
                }
            }
        }
    }
    if !missing.is_empty() {
        zip.start_file("missing.txt", options).map_err(OpError::internal)?;
        zip.write_all(missing.as_bytes()).map_err(OpError::internal)?;
    }
    zip.finish().map(drop).map_err(OpError::internal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_files_name_cannot_leave_its_folder_or_hide_its_ending() {
        for (name, expected) in [
            ("gauge.jpg", "gauge.jpg"),
            ("1.jpg", "1.jpg"),
            ("..", "_"),
            ("c:evil", "c_evil"),
            ("com1.txt", "_com1.txt"),
            ("a\u{202E}gpj.exe", "a_gpj.exe"),
        ] {
            assert_eq!(safe_name(name), expected);
        }
        assert!(safe_name(&format!("{}.jpg", "é".repeat(120))).ends_with("é.jpg"));
    }
}
