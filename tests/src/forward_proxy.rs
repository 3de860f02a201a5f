//! Tinyproxy on loopback, as a company's web proxy.

use std::process::Stdio;

use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::Child;

use crate::hub::scratch;
use crate::processes::{command, free_port};
use crate::{eventually, needs, on_path};

pub struct ForwardProxy {
    pub port: u16,
    folder: TempDir,
    _child: Child,
}

impl ForwardProxy {
    /// `settings` are more lines for its configuration. `None` if it is not installed.
    pub async fn start(settings: &str) -> Option<Self> {
        let program = on_path("tinyproxy");
        needs("tinyproxy", program.is_some());
        let (folder, port) = (scratch(), free_port());
        let (file, log) = (folder.path().join("tinyproxy.conf"), folder.path().join("log"));
        let log = log.display();
        let all = format!("Listen 127.0.0.1\nPort {port}\nLogFile \"{log}\"\nLogLevel Connect\n{settings}\n");
        std::fs::write(&file, all).unwrap();
        let child = command(program?).args(["-d", "-c"]).arg(file).stdout(Stdio::null()).spawn().unwrap();
        eventually("the proxy", async || TcpStream::connect(("127.0.0.1", port)).await.ok()).await;
        Some(Self { port, folder, _child: child })
    }

    /// How many times it has been asked for a tunnel.
    pub fn tunnels(&self) -> usize {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap().matches("CONNECT 127.0.0.1:").count()
    }
}
