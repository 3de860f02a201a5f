//! The log: one line for each event on standard error, as JSON or as text.

use std::fmt;

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::base::clock::{Clock, SystemClock};
use crate::base::request;
use crate::base::settings::{LogFormat, LogLevel};

pub fn start(level: LogLevel, format: LogFormat) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Libraries log only warnings and errors, because some of them print requests at lower levels.
    let targets = Targets::new().with_default(level.min(Level::WARN)).with_target("fieldpass", level);
    // The driver would repeat, for each connection, what the hub reports once.
    let targets = targets.with_target("sqlx", Level::ERROR);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    tracing_subscriber::registry().with(lines.event_format(format)).with(targets).init();
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.0.insert(field.name().into(), value.into());
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N>
    for LogFormat
{
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut line: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let Fields(mut fields) = fields;
        fields.extend(request::id().map(|id| ("request_id".into(), Value::from(&*id))));
        let time = SystemClock.now();
        let level = event.metadata().level().as_str().to_ascii_lowercase();
        let message = fields.remove("message").unwrap_or_default();
        match self {
            Self::Json => {
                write!(line, r#"{{"time":"{time}","level":"{level}","message":{message}"#)?;
                fields
                    .iter()
                    .try_for_each(|(name, value)| write!(line, ",{}:{value}", Value::from(name.as_str())))?;
                writeln!(line, "}}")
            }
            Self::Text => {
                // Control characters are replaced, so that text from a caller cannot forge a log line.
                write!(
                    line,
                    "{time} {level} {}",
                    message.as_str().unwrap_or_default().replace(char::is_control, " ")
                )?;
                fields.iter().try_for_each(|(name, value)| write!(line, " {name}={value}"))?;
                writeln!(line)
            }
        }
    }
}
