//! Email, to aiosmtpd on loopback.

mod refusals;
mod secure;

use std::path::Path;

use fieldpass_tests::processes::{command, free_port};
use tokio::process::Child;

use super::*;

const PASSWORDS_OFF: &str = "550 5.7.30 Basic authentication is not supported for Client Submission.";

/// `tests/peers/mail_server.py`.
struct MailServer {
    port: u16,
    mailbox: PathBuf,
    _running: Child,
}

impl MailServer {
    async fn start(python: &Path, port: u16, mailbox: PathBuf, more: &[String]) -> Self {
        let mut server = command(python);
        server.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/peers"));
        server.args(["-B", "-m", "aiosmtpd", "-n", "-l", &format!("127.0.0.1:{port}")]).args(more);
        let _running = server.args(["-c", "mail_server.Scripted"]).arg(&mailbox).spawn().unwrap();
        eventually("the SMTP server", async || std::net::TcpStream::connect(("127.0.0.1", port)).ok()).await;
        Self { port, mailbox, _running }
    }

    /// Each key is `AUTH`, `MAIL`, `DATA` or a recipient's address.
    fn refuse(&self, replies: Value) {
        let draft = self.mailbox.with_extension("draft");
        std::fs::write(&draft, replies.to_string()).unwrap();
        std::fs::rename(draft, self.mailbox.with_extension("json")).unwrap();
    }

    fn received(&self) -> Vec<String> {
        let files = files_in(&self.mailbox.join("new"));
        files.iter().map(|file| std::fs::read_to_string(file).unwrap().replace("=\n", "")).collect()
    }
}

fn settings(port: u16) -> String {
    format!(
        "[mail]\nhost = '127.0.0.1'\nport = {port}\nsecurity = 'none'\nfrom = 'Fieldpass <hub@example.com>'"
    )
}

/// Registers someone new, and invites them. Returns their id.
async fn invite(hub: &Site, it: &str, email: &str) -> String {
    let id = text(&hub.post(it, "/users", json!({ "email": email })).await.ok()["id"]);
    hub.post(it, &format!("/users/{id}/invite"), Value::Null).await.ok();
    id
}

/// Waits until the newest unsent email has this status, and these words in its cause.
async fn unsent(hub: &Site, it: &str, status: &str, words: &str) -> Value {
    eventually(&format!("an email that is {status} for {words}"), async || {
        let newest = hub.list(it, "/unsent-mail").await.into_iter().next()?;
        (newest["status"] == status && text(&newest["cause"]).contains(words)).then_some(newest)
    })
    .await
}

async fn a_notice_is_mailed_once_the_server_is_back_and_its_text_stays_text(db: Db) {
    let Some(python) = peers_python() else { return };
    let port = free_port();
    let hub = TestHub::start_with(db, &settings(port)).await;
    let reason = "month end\r\nBcc: other@example.net\r\n.\r\nQUIT";
    let request = hub.grants(OP1, json!({ "app": "vault", "role": "member", "reason": reason })).await.ok();
    let tries = async || hub.sql("SELECT CAST(MAX(tries) AS TEXT) FROM notices").await.unwrap();
    eventually("a first try", async || (tries().await != ["0"]).then_some(())).await;

    let server = MailServer::start(&python, port, hub.folder().join("mail"), &[]).await;
    let mail = eventually("the email", async || {
        hub.world.pass(Duration::from_millis(200));
        server.received().pop()
    })
    .await;
    let (head, body) = mail.split_once("\n\n").unwrap();
    assert!(
        head.contains(&format!("X-RcptTo: {ICT}"))
            && head.contains("Subject: To approve: member in Vault")
            && !head.contains("other@"),
        "{mail}"
    );
    assert!(
        body.contains("QUIT")
            && body.contains(&hub.at(&format!("/console/requests/{}", text(&request["id"])))),
        "{mail}"
    );
}

on_both!(a_notice_is_mailed_once_the_server_is_back_and_its_text_stays_text);
