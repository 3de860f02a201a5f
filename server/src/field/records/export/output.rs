//! Carries an export's bytes from the code that writes them to the response.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use fieldpass_protocol::time::MINUTE;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;

use crate::platform::error::{OpError, OpResult};

/// A download that takes nothing for this long is given up.
const STALL_TIME: Duration = MINUTE.saturating_mul(10);

/// What has been written and not yet sent. Its clones share the bytes.
#[derive(Clone, Default)]
pub struct Buffer(Arc<Mutex<Vec<u8>>>);

impl Buffer {
    pub fn push(&self, bytes: &[u8]) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).extend_from_slice(bytes);
    }

    fn take(&self) -> Vec<u8> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl io::Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Output {
    pub buffer: Buffer,
    /// The last message is `None`, so that a writer that died is not taken for one that finished.
    sender: mpsc::Sender<OpResult<Option<Vec<u8>>>>,
}

impl Output {
    pub fn new() -> (Self, BoxStream<'static, OpResult<Vec<u8>>>) {
        let (sender, receiver) = mpsc::channel(1);
        let chunks = stream::try_unfold(receiver, |mut receiver| async {
            let message: OpResult<Option<Vec<u8>>> =
                receiver.recv().await.unwrap_or_else(|| Err(OpError::internal("an export stopped part-way")));
            Ok(message?.map(|chunk| (chunk, receiver)))
        });
        (Self { buffer: Buffer::default(), sender }, chunks.boxed())
    }

    /// Waits until the response has room. It fails if the download has been given up.
    pub async fn send(&self) -> OpResult<()> {
        let chunk = self.buffer.take();
        let is_open = if chunk.is_empty() {
            !self.sender.is_closed()
        } else {
            self.sender.send_timeout(Ok(Some(chunk)), STALL_TIME).await.is_ok()
        };
        if is_open { Ok(()) } else { Err(OpError::conflict("The download was given up.")) }
    }

    pub async fn end(self, written: OpResult<()>) {
        let sent = if written.is_ok() { self.send().await } else { written };
        // Nobody may be listening any more.
        drop(self.sender.send_timeout(sent.map(|()| None), STALL_TIME).await);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stalled_download_is_given_up_and_never_looks_whole() {
        let (output, chunks) = Output::new();
        output.buffer.push(b"first");
        output.send().await.unwrap();
        output.buffer.push(b"second");
        let stalled = output.send().await;
        assert!(stalled.is_err());
        output.end(stalled).await;
        let received: Vec<_> = chunks.map(Result::ok).collect().await;
        assert_eq!(received, [Some(b"first".to_vec()), None]);
    }
}
