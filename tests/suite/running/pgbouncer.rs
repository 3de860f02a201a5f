//! The hub behind a real PgBouncer.

use std::os::unix::fs::PermissionsExt;

use fieldpass_tests::database::has_postgres;
use fieldpass_tests::processes::{Ran, binary, command, free_port};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::Child;

use super::{path, until_waiting};
use crate::prelude::*;

struct PgBouncer {
    url: String,
    _process: Child,
    _folder: TempDir,
}

fn program() -> Option<std::path::PathBuf> {
    let found =
        on_path("pgbouncer").or_else(|| Some("/usr/sbin/pgbouncer".into())).filter(|path| path.exists());
    let is_usable = needs("PgBouncer", found.is_some()) && has_postgres();
    found.filter(|_| is_usable)
}

impl PgBouncer {
    /// With its default settings, apart from the mode.
    async fn start(program: &std::path::Path, database_url: &str, mode: &str) -> Self {
        let mut url = url::Url::parse(database_url).unwrap();
        let (folder, port) = (scratch(), free_port());
        let users = folder.path().join("users");
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = {}\npool_mode = {mode}\ndefault_pool_size = 40\n",
            url.port().unwrap(),
            users.display()
        );
        std::fs::write(&users, "\"postgres\" \"\"\n").unwrap();
        std::fs::write(folder.path().join("settings"), settings).unwrap();
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        let mut start = command(program);
        // It refuses to run as root.
        if rustix::process::geteuid().is_root() {
            start.args(["-u", "nobody"]);
        }
        let process = start.arg("-q").arg(folder.path().join("settings")).spawn().unwrap();
        eventually("PgBouncer to start", async || TcpStream::connect(("127.0.0.1", port)).await.ok()).await;
        url.set_port(Some(port)).unwrap();
        Self { url: url.into(), _process: process, _folder: folder }
    }

    async fn check(&self, hub: &TestHub) -> Ran {
        let arguments = ["check", "--data", path(&hub.data), "--database-url", &self.url];
        Ran::from(command(binary("fieldpass")).args(arguments), b"").await
    }
}

#[tokio::test]
async fn a_node_reaches_postgresql_through_pgbouncer_in_session_mode() {
    let Some(program) = program() else { return };
    let hub = TestHub::start(Db::postgres().await).await;
    let pooler = PgBouncer::start(&program, &hub.db.url().unwrap(), "session").await;
    let mut pooled = hub.another_node_with(&format!("database_url = '{}'", pooler.url)).await;

    let tokens = hub.sign_in("portal", OP2, None).await;
    pooled.refresh("portal", None, &tokens).await.ok();
    let revoke = async {
        until_waiting(&pooled, 1).await;
        hub.disable(OP2).await;
    };
    let (heard, ()) = tokio::join!(pooled.revocations("portal", "wait=25"), revoke);
    assert_eq!(heard.ok()["items"][0]["kind"], "ended");
    pooler.check(&hub).await.says("opened by the master key");
    pooled.stop().await;
}

#[tokio::test]
async fn check_fails_on_postgresql_behind_pgbouncer_in_transaction_mode() {
    let Some(program) = program() else { return };
    let hub = TestHub::start(Db::postgres().await).await;
    let pooler = PgBouncer::start(&program, &hub.db.url().unwrap(), "transaction").await;
    let checked = pooler.check(&hub).await;
    assert!(checked.code != 0 && checked.out.contains("pool_mode to session"), "{checked:?}");
}
