//! A posted form or a query, and its fields as checked values.

use axum::body::Body;
use axum::http::header;
use axum::http::request::Parts;
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::time::Timestamp;
use serde::de::DeserializeOwned;

use super::show;
use crate::base::spreadsheets::{FILE_BYTES, dates};
use crate::fronts::web::extract::read_body;
use crate::platform::error::{OpError, OpResult};
use crate::platform::place::Place;

/// Room for the longest legal terms, escaped.
const FORM_BYTES: usize = 2 * MIB;
const FIELDS: usize = 2000;

#[derive(Clone, Default)]
pub struct Form {
    fields: Vec<(String, String)>,
    pub file: Vec<u8>,
}

impl Form {
    pub fn parse(bytes: &[u8]) -> Self {
        Self {
            fields: url::form_urlencoded::parse(bytes)
                .take(FIELDS)
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            file: Vec::new(),
        }
    }

    pub async fn read(head: &Parts, body: Body) -> OpResult<Self> {
        let media_type =
            head.headers.get(header::CONTENT_TYPE).and_then(|media| media.to_str().ok()).unwrap_or_default();
        let too_many = || OpError::new(Code::TooLarge, "The form has too many fields.");
        let Ok(boundary) = multer::parse_boundary(media_type) else {
            let form = Self::parse(&read_body(body, FORM_BYTES).await?);
            return if form.fields.len() == FIELDS { Err(too_many()) } else { Ok(form) };
        };
        let too_large = || {
            OpError::new(
                Code::TooLarge,
                format!("The file is larger than the limit of {} MiB.", FILE_BYTES / MIB),
            )
        };
        // An import's preview sends its file back in base64, perhaps beside a new one.
        let bytes = read_body(body, FILE_BYTES * 5 / 2)
            .await
            .map_err(|problem| if problem.code == Code::TooLarge { too_large() } else { problem })?;
        let mut parts =
            multer::Multipart::new(futures_util::stream::iter([Ok::<_, OpError>(bytes)]), boundary);
        let mut form = Self::default();
        let broken = |cause| OpError::invalid(format!("The form is not valid: {cause}."));
        for _ in 0..FIELDS {
            let Some(part) = parts.next_field().await.map_err(broken)? else {
                return if form.file.len() > FILE_BYTES { Err(too_large()) } else { Ok(form) };
            };
            let name = part.name().unwrap_or_default().to_owned();
            match part.file_name().map(str::to_owned) {
                Some(file_name) => {
                    form.set(&name, file_name);
                    form.file = part.bytes().await.map_err(broken)?.into();
                }
                None => form.set(&name, part.text().await.map_err(broken)?),
            }
        }
        Err(too_many())
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.fields.push((name.into(), value.to_string()));
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (name.as_str(), value.trim()))
    }

    /// Empty if it is not there.
    pub fn text(&self, name: &str) -> &str {
        self.pairs().find(|pair| pair.0 == name).map_or("", |pair| pair.1)
    }

    pub fn is_on(&self, name: &str) -> bool {
        !self.text(name).is_empty()
    }

    pub fn has(&self, name: &str, value: impl ToString) -> bool {
        let value = value.to_string();
        self.pairs().any(|pair| pair == (name, &value))
    }

    pub fn optional<T: DeserializeOwned>(&self, name: &str) -> OpResult<Option<T>> {
        self.is_on(name).then(|| value(name, self.text(name))).transpose()
    }

    pub fn required<T: DeserializeOwned>(&self, name: &str) -> OpResult<T> {
        self.optional(name)?.ok_or_else(|| fault(name, "fill this in"))
    }

    pub fn all<T: DeserializeOwned>(&self, name: &str) -> OpResult<Vec<T>> {
        self.pairs().filter(|pair| pair.0 == name).map(|pair| value(name, pair.1)).collect()
    }

    pub fn place(&self) -> OpResult<Place> {
        Ok(Place {
            plant: self.optional("plant")?,
            project: self.optional("project")?,
            country: self.optional("country")?,
        })
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> OpResult<Option<T>> {
        self.is_on(name)
            .then(|| self.text(name).parse().map_err(|_| fault(name, "it must be a small whole number")))
            .transpose()
    }

    pub fn date(&self, name: &str) -> OpResult<Option<Timestamp>> {
        self.is_on(name)
            .then(|| dates::read(self.text(name), None).map_err(|cause| fault(name, cause)))
            .transpose()
    }
}

pub fn value<T: DeserializeOwned>(name: &str, text: &str) -> OpResult<T> {
    serde_json::from_value(text.into()).map_err(|cause| fault(name, cause))
}

pub fn fault(name: &str, cause: impl ToString) -> OpError {
    OpError::invalid(format!("{}: {}.", show::label(name), cause.to_string().trim_end_matches('.')))
}
