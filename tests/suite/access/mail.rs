//! Notices by email, to aiosmtpd on loopback.

use std::path::Path;

use fieldpass_tests::processes::{HubProcess, Ran, command, free_port};
use tokio::process::Child;

use super::*;

async fn smtp_server(python: &Path, port: u16, mailbox: &Path, more: &[&str]) -> Child {
    let mut server = command(python);
    server.args(["-m", "aiosmtpd", "-n", "-l", &format!("127.0.0.1:{port}")]).args(more);
    let running = server.args(["-c", "aiosmtpd.handlers.Mailbox"]).arg(mailbox).spawn().unwrap();
    eventually("the SMTP server", async || std::net::TcpStream::connect(("127.0.0.1", port)).ok()).await;
    running
}

fn received(mailbox: &Path) -> Vec<String> {
    files_in(&mailbox.join("new"))
        .iter()
        .map(|file| std::fs::read_to_string(file).unwrap().replace("=\n", ""))
        .collect()
}

fn settings(port: u16, security: &str) -> String {
    format!(
        "[mail]\nhost = '127.0.0.1'\nport = {port}\nsecurity = '{security}'\nfrom = 'Fieldpass <hub@example.com>'"
    )
}

async fn a_notice_is_mailed_once_the_server_is_back_and_its_text_stays_text(db: Db) {
    let Some(python) = peers_python() else { return };
    let port = free_port();
    let hub = TestHub::start_with(db, &settings(port, "none")).await;
    let reason = "month end\r\nBcc: other@example.net\r\n.\r\nQUIT";
    let request = hub.grants(OP1, json!({ "app": "vault", "role": "member", "reason": reason })).await.ok();
    let tries = async || hub.sql("SELECT CAST(MAX(tries) AS TEXT) FROM notices").await.unwrap();
    eventually("a first try", async || (tries().await != ["0"]).then_some(())).await;

    let mailbox = hub.folder().join("mail");
    let _server = smtp_server(&python, port, &mailbox, &[]).await;
    let mail = eventually("the email", async || {
        hub.world.pass(Duration::from_millis(200));
        received(&mailbox).pop()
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

#[tokio::test]
async fn starttls_checks_the_certificate_and_never_falls_back_to_plain_text() {
    let Some(python) = peers_python().filter(|_| needs("openssl", on_path("openssl").is_some())) else {
        return;
    };
    let folder = scratch();
    let file = |name: &str| folder.path().join(name).display().to_string();
    let mut openssl = command("openssl");
    openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mail -addext subjectAltName=IP:127.0.0.1".split(' '));
    openssl.args([
        "-addext",
        "basicConstraints=critical,CA:FALSE",
        "-keyout",
        &file("key.pem"),
        "-out",
        &file("cert.pem"),
    ]);
    assert_eq!(Ran::from(&mut openssl, b"").await.code, 0);
    let with_tls = ["--tlscert", &file("cert.pem"), "--tlskey", &file("key.pem")];

    for (name, server, is_trusted, arrives) in [
        ("plain", &[][..], true, false),
        ("unknown", &with_tls, false, false),
        ("trusted", &with_tls, true, true),
    ] {
        let (port, mailbox) = (free_port(), folder.path().join(format!("{name}-mail")));
        let _server = smtp_server(&python, port, &mailbox, server).await;
        let mut hub = HubProcess::new(&folder.path().join(name), &Db::Sqlite, free_port());
        hub.environment = vec![
            ("FIELDPASS_MAIL__HOST", "127.0.0.1".into()),
            ("FIELDPASS_MAIL__PORT", port.to_string()),
            ("FIELDPASS_MAIL__FROM", "hub@example.com".into()),
        ];
        hub.environment.extend(is_trusted.then(|| ("SSL_CERT_FILE", file("cert.pem"))));
        hub.resume().await;
        hub.grants(OP1, json!({ "app": "vault", "role": "member" })).await.ok();
        let untried = "SELECT id FROM notices WHERE tries < 2";
        eventually("a delivery or a second try", async || {
            Db::Sqlite.sql(&hub.data, untried).await.unwrap().is_empty().then_some(())
        })
        .await;
        assert_eq!(received(&mailbox).len(), usize::from(arrives), "{name}");
    }
}
