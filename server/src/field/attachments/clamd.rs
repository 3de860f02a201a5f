//! Scans a stream with clamd's INSTREAM command.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

const SCAN_TIMEOUT: Duration = Duration::from_secs(120);

pub enum Clamd {
    Tcp(String),
    #[cfg(unix)]
    Unix(String),
}

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

impl Clamd {
    pub fn at(address: &str) -> Result<Self, &'static str> {
        #[cfg(unix)]
        if address.starts_with('/') {
            return Ok(Self::Unix(address.into()));
        }
        match address.rsplit_once(':') {
            Some((host, port)) if !host.contains('/') && port.parse::<u16>().is_ok() => {
                Ok(Self::Tcp(address.into()))
            }
            _ => Err("it must be host:port, or the full path of a socket"),
        }
    }

    pub async fn begin(&self) -> io::Result<Scan> {
        let mut socket: Box<dyn Socket> = match self {
            Self::Tcp(address) => {
                Box::new(timeout(Duration::from_secs(10), TcpStream::connect(address)).await??)
            }
            #[cfg(unix)]
            Self::Unix(path) => Box::new(tokio::net::UnixStream::connect(path).await?),
        };
        socket.write_all(b"zINSTREAM\0").await?;
        Ok(Scan { socket, is_broken: false })
    }
}

pub struct Scan {
    socket: Box<dyn Socket>,
    is_broken: bool,
}

impl Scan {
    /// clamd hangs up when a stream passes its size limit, so a failed write is left for
    /// [`finding`](Self::finding) to explain.
    pub async fn push(&mut self, bytes: &[u8]) {
        // A length of zero would end the stream.
        if !bytes.is_empty() {
            self.write(bytes).await;
        }
    }

    async fn write(&mut self, bytes: &[u8]) {
        let write = async {
            self.socket.write_u32(u32::try_from(bytes.len()).map_err(io::Error::other)?).await?;
            self.socket.write_all(bytes).await
        };
        self.is_broken = self.is_broken || !matches!(timeout(SCAN_TIMEOUT, write).await, Ok(Ok(())));
    }

    /// Returns what the scan found, or `None` if the stream is clean. A file that is too large to scan can
    /// never pass, so that counts as a finding. Any other failure is an error, and the scan is retried.
    pub async fn finding(mut self) -> io::Result<Option<String>> {
        self.write(&[]).await;
        let mut reply = Vec::new();
        while reply.len() < 1024 {
            match timeout(SCAN_TIMEOUT, self.socket.read_u8()).await?? {
                0 => break,
                byte => reply.push(byte),
            }
        }
        match String::from_utf8_lossy(&reply).trim() {
            "stream: OK" if !self.is_broken => Ok(None),
            reply if reply.ends_with(" FOUND") || reply.contains("size limit exceeded") => {
                Ok(Some(reply.into()))
            }
            reply => Err(io::Error::other(format!("clamd answered {reply:?}"))),
        }
    }
}
