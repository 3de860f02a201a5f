//! Prints results on standard output, as JSON or as text. Everything else goes to standard error.

use std::fmt::Display;
use std::io::Write;

use fieldpass_agent_core::protocol::json;
use fieldpass_agent_core::{Error, Result};
use serde::Serialize;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn show(self, value: &impl Serialize, message: impl FnOnce() -> String) -> Result<()> {
        write(&self.render(value, message))
    }

    pub fn render(self, value: &impl Serialize, message: impl FnOnce() -> String) -> String {
        let line = if self.json { json::to_string(value) } else { printable(&message()) };
        line + "\n"
    }

    /// For a command whose only result is that it worked.
    pub fn done(self, message: &str) -> Result<()> {
        self.show(&serde_json::json!({}), || message.into())
    }
}

/// A list as JSON. `json!` will not do, because it would parse documents and so reformat their numbers.
#[derive(Serialize)]
pub struct Items<'a, T> {
    pub items: &'a [T],
}

pub fn lines_or(lines: impl Iterator<Item = String>, none: &str) -> String {
    Some(lines.collect::<Vec<_>>().join("\n")).filter(|text| !text.is_empty()).unwrap_or_else(|| none.into())
}

pub fn write(text: &str) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
    written.map_err(|cause| Error::Failed(format!("The result could not be printed: {cause}.")))
}

pub fn note(message: impl Display) {
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(std::io::stderr(), "{}", printable(&message.to_string()));
}

/// Replaces control characters, so that other people's text cannot control the terminal.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n' && c != '\t', "\u{FFFD}")
}

/// `3 captures`, `1 capture`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
