//! Timeouts for S3 that let a slow transfer finish, and end a stalled one.
//!
//! By default `object_store` allows 30 seconds for a whole request, body included. Its `read_timeout` is no cure. That
//! runs unbroken through an upload, and it goes on running while a download's reader is busy.
//!
//! An upload's progress cannot be seen from here, so it gets a deadline that grows with its size. On Linux an upload on
//! a dead link ends sooner than that: reqwest sets `TCP_USER_TIMEOUT` to 30 seconds.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService, ReqwestConnector,
};
use object_store::{ClientConfigKey, ClientOptions};
use tokio::time::error::Elapsed;
use tokio::time::timeout;

/// How long the store may stay silent.
const SILENCE: Duration = Duration::from_secs(30);
const SLOWEST_UPLOAD_BYTES_PER_SECOND: u64 = 8 * 1024;

#[derive(Debug)]
pub struct SlowLinkConnector;

impl HttpConnector for SlowLinkConnector {
    /// If the settings give a `timeout` of their own, it applies instead.
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let reqwest = ReqwestConnector::default();
        let key = ClientConfigKey::Timeout;
        if options.get_config_value(&key) != ClientOptions::default().get_config_value(&key) {
            return reqwest.connect(options);
        }
        let untimed = reqwest.connect(&options.clone().with_timeout_disabled())?;
        Ok(HttpClient::new(SlowLinkClient(untimed)))
    }
}

#[derive(Debug)]
struct SlowLinkClient(HttpClient);

#[async_trait]
impl HttpService for SlowLinkClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let bytes = request.body().content_length() as u64;
        let allowed = SILENCE + Duration::from_secs(bytes / SLOWEST_UPLOAD_BYTES_PER_SECOND);
        let reply = timeout(allowed, self.0.execute(request)).await.map_err(timed_out)??;
        Ok(reply.map(failing_on_silence))
    }
}

/// The time counts only while the reader waits for the next piece.
fn failing_on_silence(body: HttpResponseBody) -> HttpResponseBody {
    let frames = stream::try_unfold(body, |mut body: HttpResponseBody| async move {
        let frame = timeout(SILENCE, body.frame()).await.map_err(timed_out)?.transpose()?;
        Ok::<_, HttpError>(frame.map(|frame| (frame, body)))
    });
    HttpResponseBody::new(StreamBody::new(frames))
}

fn timed_out(elapsed: Elapsed) -> HttpError {
    HttpError::new(HttpErrorKind::Timeout, elapsed)
}

#[cfg(test)]
mod tests;
