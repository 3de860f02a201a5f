//! How the results of operations become HTTP responses.

use axum::Json;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

use crate::field::attachments::download::OpenAttachment;
use crate::field::records::export::Export;
use crate::platform::paging::Page;
use crate::platform::streamed_file::StreamedFile;
use crate::workflows::approvals::OrPending;
use crate::workflows::apps::Put;

pub struct Created<T>(pub T);

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        (StatusCode::CREATED, Json(self.0)).into_response()
    }
}

impl<T: Serialize> IntoResponse for Put<T> {
    fn into_response(self) -> Response {
        let status = if self.is_new { StatusCode::CREATED } else { StatusCode::OK };
        (status, Json(self.value)).into_response()
    }
}

/// A file that a browser must save, and never display.
pub struct Download(Response);

impl IntoResponse for Download {
    fn into_response(self) -> Response {
        self.0
    }
}

impl From<StreamedFile> for Download {
    fn from(export: StreamedFile) -> Self {
        let disposition = format!("attachment; filename=\"{}\"", export.file_name);
        let headers =
            [(header::CONTENT_TYPE, export.media_type), (header::CONTENT_DISPOSITION, &disposition)];
        Self((headers, Body::from_stream(export.chunks)).into_response())
    }
}

/// The header lets a program show its progress.
impl From<Export> for Download {
    fn from(Export { file, records }: Export) -> Self {
        Self(([("fieldpass-records", records.to_string())], Self::from(file)).into_response())
    }
}

/// The headers keep any browser from rendering or running the file.
impl From<OpenAttachment> for Download {
    fn from(OpenAttachment { name, object }: OpenAttachment) -> Self {
        let plain: String = name
            .chars()
            .map(|c| if c.is_ascii_alphanumeric() || ".-_".contains(c) { c } else { '_' })
            .collect();
        let exact = utf8_percent_encode(&name, NON_ALPHANUMERIC);
        let headers = [
            // The type that the device claimed is in the capture. Here it would invite rendering.
            (header::CONTENT_TYPE, "application/octet-stream".into()),
            (
                header::CONTENT_DISPOSITION,
                format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{exact}"),
            ),
            (header::CONTENT_LENGTH, object.meta.size.to_string()),
            (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'".into()),
        ];
        Self((headers, Body::from_stream(object.into_stream())).into_response())
    }
}

/// A JPEG that the hub has made, or `None` for a file that is not the picture that it claims to be.
pub struct Picture(pub Option<Vec<u8>>);

impl IntoResponse for Picture {
    fn into_response(self) -> Response {
        const REFUSAL: &str = include_str!("../../../assets/not-a-picture.svg");
        match self.0 {
            Some(jpeg) => ([(header::CONTENT_TYPE, "image/jpeg")], jpeg).into_response(),
            None => ([(header::CONTENT_TYPE, "image/svg+xml")], REFUSAL).into_response(),
        }
    }
}

impl<T: Serialize> IntoResponse for Page<T> {
    fn into_response(self) -> Response {
        Json(self).into_response()
    }
}

impl<T: IntoResponse> IntoResponse for OrPending<T> {
    fn into_response(self) -> Response {
        match self {
            Self::Done(done) => done.into_response(),
            Self::Pending(request) => (StatusCode::ACCEPTED, Json(request)).into_response(),
        }
    }
}
