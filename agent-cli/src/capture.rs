//! The `capture` command: queues JSON from standard input.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use fieldpass_agent_core::protocol::json::{self, BadPayload};
use fieldpass_agent_core::protocol::limits::{KIB, MIB, PAYLOAD_BYTES};
use fieldpass_agent_core::protocol::text;
use fieldpass_agent_core::{Agent, Error, NewAttachment, Result, State};

use crate::output::{self, Output};
use crate::pin;

/// Room for a value at the limit even as UTF-16, with white space around it.
const VALUE_BYTES: u64 = 2 * PAYLOAD_BYTES as u64 + 64 * KIB as u64;
/// UTF-16 lines are decoded in one piece.
const UTF16_BYTES: u64 = 64 * MIB as u64;

struct Capturer<'a> {
    agent: &'a Agent,
    kind: &'a str,
    attachments: Vec<NewAttachment>,
    output: Output,
}

pub fn run(agent: &Agent, kind: &str, files: Vec<PathBuf>, lines: bool, output: Output) -> Result<()> {
    pin::unlock(agent)?;
    let capturer = Capturer { agent, kind, attachments: files.into_iter().map(attachment).collect(), output };
    let mut input = BufReader::with_capacity(256 * KIB, io::stdin().lock());
    if !lines {
        return capturer.queue(&[read_value(input)?.as_bytes()]);
    }
    if !text::is_utf16(input.fill_buf().map_err(|cause| refused(&cause))?) {
        return capturer.each_line(input);
    }
    let bytes = read_up_to(input, UTF16_BYTES)
        .map_err(|_| refused(&"UTF-16 input is limited to 64 MiB; save it as UTF-8"))?;
    capturer.each_line(BufReader::with_capacity(
        256 * KIB,
        text::decode(&bytes).map_err(|cause| refused(&cause))?.as_bytes(),
    ))
}

pub fn amend(
    agent: &Agent,
    kind: &str,
    id: &str,
    files: Vec<PathBuf>,
    reason: Option<&str>,
    output: Output,
) -> Result<()> {
    pin::unlock(agent)?;
    let original = agent.show(id)?;
    if original.kind.as_str() != kind {
        return Err(refused(&format_args!("{} is of the kind {}, not {kind}", original.id, original.kind)));
    }
    let attachments: Vec<_> = files.into_iter().map(attachment).collect();
    let value = read_value(io::stdin().lock())?;
    let captured = unlocking(agent, || agent.amend(id, value.as_bytes(), &attachments, reason))?;
    output.show(&captured, || format!("Queued amendment {} as {}.", captured.seq, captured.id))
}

/// Asks for the PIN again if need be. The input may have been quiet for longer than the idle lock.
fn unlocking<T>(agent: &Agent, work: impl Fn() -> Result<T>) -> Result<T> {
    match work() {
        Err(Error::NotAllowed { state: State::Locked, .. }) => {
            pin::unlock(agent)?;
            work()
        }
        result => result,
    }
}

fn read_value(input: impl Read) -> Result<String> {
    let bytes = read_up_to(input, VALUE_BYTES).map_err(|cause| refused(&cause))?;
    Ok(text::decode(&bytes).map_err(|cause| refused(&cause))?.into())
}

fn refused(cause: &dyn std::fmt::Display) -> Error {
    Error::Input(format!("The capture was not queued: {cause}."))
}

fn read_up_to(input: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match input.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        true => Err(io::Error::other(BadPayload::TooLarge)),
        false => Ok(bytes),
    }
}

impl Capturer<'_> {
    fn queue(&self, payloads: &[&[u8]]) -> Result<()> {
        let captured =
            unlocking(self.agent, || self.agent.capture_many(self.kind, payloads, &self.attachments));
        let lines = captured?
            .into_iter()
            .map(|one| self.output.render(&one, || format!("Queued capture {} as {}.", one.seq, one.id)));
        output::write(&lines.collect::<String>())
    }

    /// Queues one value for each line. Lines that have already arrived share one write to disk, and no line
    /// waits for a later one.
    fn each_line(&self, mut input: BufReader<impl Read>) -> Result<()> {
        let mut waiting: Vec<Vec<u8>> = Vec::new();
        let flush = |waiting: &mut Vec<Vec<u8>>| match std::mem::take(waiting) {
            lines if lines.is_empty() => Ok(()),
            lines => self.queue(&lines.iter().map(Vec::as_slice).collect::<Vec<_>>()),
        };
        for number in 1_u64.. {
            if waiting.len() >= 500 || !input.buffer().contains(&b'\n') {
                flush(&mut waiting)?;
            }
            let checked = match next_line(&mut input) {
                Ok(None) => break,
                Ok(Some(line)) if line.trim_ascii().is_empty() => continue,
                Ok(Some(line)) => {
                    json::payload(&line).map(drop).map(|()| line).map_err(|cause| cause.to_string())
                }
                Err(cause) => Err(cause.to_string()),
            };
            match checked {
                Ok(line) => waiting.push(line),
                Err(cause) => {
                    flush(&mut waiting)?;
                    return Err(Error::Input(format!(
                        "Line {number} was not queued, nor any after it: {cause}."
                    )));
                }
            }
        }
        flush(&mut waiting)
    }
}

/// A line may end in LF, CR LF or a lone CR, and files that were joined may each start with a byte-order mark.
fn next_line(input: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    loop {
        let buffer = input.fill_buf()?;
        let (text, ending) =
            buffer.split_at(buffer.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(buffer.len()));
        line.extend_from_slice(text);
        let is_end_of_input = buffer.is_empty();
        let ending_length = if ending.starts_with(b"\r\n") { 2 } else { ending.len().min(1) };
        let used = text.len() + ending_length;
        input.consume(used);
        if line.len() as u64 > VALUE_BYTES {
            return Err(io::Error::other(BadPayload::TooLarge));
        }
        if ending_length > 0 || is_end_of_input {
            let text = line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&line);
            return Ok((ending_length > 0 || !line.is_empty()).then(|| text.to_vec()));
        }
    }
}

fn attachment(path: PathBuf) -> NewAttachment {
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .replace(|c: char| c.is_control() || c == '\\', "_");
    NewAttachment { name, media_type: media_type(&path).into(), path }
}

fn media_type(path: &Path) -> &'static str {
    match path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase().as_str() {
        "jpg" | "jpeg" => "image/jpeg",
        "png" => "image/png",
        "heic" => "image/heic",
        "webp" => "image/webp",
        "mp4" => "video/mp4",
        "m4a" => "audio/mp4",
        "pdf" => "application/pdf",
        "json" => "application/json",
        "csv" => "text/csv",
        "txt" | "log" => "text/plain",
        _ => "application/octet-stream",
    }
}
