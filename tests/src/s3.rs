//! moto, standing in for an S3 store on loopback, with one bucket named `bucket`.

use std::process::Stdio;

use http::Method;
use tokio::process::Child;

use crate::http::call;
use crate::ports::free_port;
use crate::processes::{binary, command};
use crate::{eventually, needs};

pub struct S3 {
    pub endpoint: String,
    /// For a settings file's `s3` section. With keys given, the client looks for credentials nowhere else.
    pub settings: String,
    _running: Child,
}

impl S3 {
    pub async fn start() -> Option<Self> {
        let moto = binary("fieldpass").parent().unwrap().join("../tools/s3/bin/moto_server");
        if !needs("moto (an S3 server)", moto.exists()) {
            return None;
        }
        let (port, mut moto) = (free_port().to_string(), command(moto));
        let _running = moto
            .args(["-H", "127.0.0.1", "-p", &port])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let endpoint = format!("http://127.0.0.1:{port}");
        let made = eventually("moto", async || {
            call(Method::PUT, format!("{endpoint}/bucket")).try_send().await.ok()
        })
        .await;
        assert_eq!(made.status, 200);
        let settings = format!(
            "endpoint = '{endpoint}'\nallow_http = 'true'\nregion = 'us-east-1'\naccess_key_id = 'test'\nsecret_access_key = 'test'"
        );
        Some(Self { endpoint, settings, _running })
    }
}
