//! A request that announces a body, and does not finish it.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::client::Site;

/// Well short of the minute for which the hub waits for a body.
const REPLY_TIME: Duration = Duration::from_secs(40);

/// Its connection stays open until it is dropped.
pub struct StalledRequest(BufReader<TcpStream>);

impl StalledRequest {
    /// Sends the headers alone.
    pub async fn open(
        site: &Site,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        announced: usize,
    ) -> Self {
        let host = site.url.trim_start_matches("http://");
        let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!(
            "{method} {path} HTTP/1.1\r\nhost: {host}\r\n{headers}content-length: {announced}\r\n\r\n"
        );
        let mut stream = TcpStream::connect(host).await.unwrap();
        stream.write_all(head.as_bytes()).await.unwrap();
        Self(BufReader::new(stream))
    }

    /// Sends part of the body. It fails if the hub has closed the connection.
    pub async fn send(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.0.write_all(bytes).await
    }

    /// The status of the reply. `None` if the hub is still waiting for the body.
    pub async fn status(&mut self) -> Option<u16> {
        let mut line = String::new();
        tokio::time::timeout(REPLY_TIME, self.0.read_line(&mut line)).await.ok()?.unwrap();
        Some(line.split(' ').nth(1).unwrap().parse().unwrap())
    }
}
