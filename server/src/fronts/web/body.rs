//! Receives a request's body, within limits on its size and its time.
//!
//! A route that takes more than [`BODY_BYTES`] must authenticate its caller first.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use fieldpass_protocol::limits::{KIB, MIB};
use fieldpass_protocol::problem::Code;
use http_body_util::BodyExt;
use tokio::time::Instant;

use crate::base::request::BODY_TIME;
use crate::platform::error::{OpError, OpResult};

/// A JSON or form body, unless its route says otherwise.
pub const BODY_BYTES: usize = 64 * KIB;
const STALL_TIME: Duration = Duration::from_secs(60);

pub async fn read_body(body: Body, limit: usize) -> OpResult<Vec<u8>> {
    IncomingBody::new(body, limit)?.read().await
}

/// Whether it is announced as no larger than what a stranger may send.
pub fn is_small(body: &Body) -> bool {
    body.size_hint().upper().is_some_and(|size| size <= BODY_BYTES as u64)
}

/// A body that is still to be read. Its time runs from when this is made.
pub struct IncomingBody {
    body: Body,
    limit: usize,
    received: usize,
    deadline: Instant,
}

impl IncomingBody {
    /// Refuses a body that is announced as larger than `limit`.
    pub fn new(body: Body, limit: usize) -> OpResult<Self> {
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large(limit));
        }
        Ok(Self { body, limit, received: 0, deadline: Instant::now() + BODY_TIME })
    }

    pub fn is_small(&self) -> bool {
        is_small(&self.body)
    }

    /// `None` at the end.
    pub async fn next_chunk(&mut self) -> OpResult<Option<Bytes>> {
        loop {
            let deadline = self.deadline.min(Instant::now() + STALL_TIME);
            let frame = tokio::time::timeout_at(deadline, self.body.frame()).await;
            let Some(frame) = frame.map_err(|_| broken("took too long to arrive"))? else { return Ok(None) };
            let Ok(chunk) = frame.map_err(|_| broken("broke off"))?.into_data() else { continue };
            self.received += chunk.len();
            return if self.received > self.limit { Err(too_large(self.limit)) } else { Ok(Some(chunk)) };
        }
    }

    pub async fn read(mut self) -> OpResult<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_into(&mut bytes).await.map(|()| bytes)
    }

    /// Leaves what did arrive in `bytes`, even if the body breaks off.
    pub async fn read_into(&mut self, bytes: &mut Vec<u8>) -> OpResult<()> {
        // Growing a buffer step by step would leave its earlier copies in memory.
        bytes.reserve_exact(self.body.size_hint().lower() as usize);
        while let Some(chunk) = self.next_chunk().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(())
    }

    /// Reads it and keeps nothing. Do this before a refusal that the client must see: one that is still sending
    /// would get a reset instead.
    pub async fn discard(&mut self) {
        while let Ok(Some(_)) = self.next_chunk().await {}
    }
}

fn too_large(limit: usize) -> OpError {
    let size = if limit >= MIB { format!("{} MiB", limit / MIB) } else { format!("{} KiB", limit / KIB) };
    OpError::new(Code::TooLarge, format!("The request body is larger than the limit of {size}."))
}

fn broken(how: &str) -> OpError {
    OpError::new(Code::RequestTimeout, format!("The request body {how}."))
}
