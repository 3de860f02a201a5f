//! TLS and signing in to the mail server. These run the real binary, which can be told to trust a certificate.

use fieldpass_tests::processes::{HubProcess, Ran, binary};
use fieldpass_tests::receiver::{Mood, Receiver};
use tempfile::TempDir;

use super::*;

/// A folder with a self-signed certificate for 127.0.0.1.
struct Setup {
    python: PathBuf,
    folder: TempDir,
}

impl Setup {
    async fn new() -> Option<Self> {
        let python = peers_python().filter(|_| needs("openssl", on_path("openssl").is_some()))?;
        let setup = Self { python, folder: scratch() };
        let mut openssl = command("openssl");
        openssl
            .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mail".split(' '));
        openssl.args([
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-addext",
            "basicConstraints=critical,CA:FALSE",
        ]);
        openssl.args(["-keyout", &setup.file("key.pem"), "-out", &setup.file("cert.pem")]);
        assert_eq!(Ran::from(&mut openssl, b"").await.code, 0);
        Some(setup)
    }

    fn file(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    /// `kind` starts the names of aiosmtpd's flags: `tls` for STARTTLS, or `smtps`. `None` has no TLS.
    async fn server(&self, kind: Option<&str>) -> MailServer {
        let flags = kind.map(|kind| {
            vec![
                format!("--{kind}cert={}", self.file("cert.pem")),
                format!("--{kind}key={}", self.file("key.pem")),
            ]
        });
        let port = free_port();
        let mailbox = self.folder.path().join(format!("mail-{port}"));
        MailServer::start(&self.python, port, mailbox, &flags.unwrap_or_default()).await
    }

    fn trust(&self) -> (&'static str, String) {
        ("SSL_CERT_FILE", self.file("cert.pem"))
    }

    async fn hub(&self, server: &MailServer, more: Vec<(&'static str, String)>) -> HubProcess {
        let port = free_port();
        let mut hub = HubProcess::new(&self.folder.path().join(format!("hub-{port}")), &Db::Sqlite, port);
        hub.environment = [environment(server), more].concat();
        hub.resume().await;
        hub
    }
}

fn environment(server: &MailServer) -> Vec<(&'static str, String)> {
    vec![
        ("FIELDPASS_MAIL__HOST", "127.0.0.1".into()),
        ("FIELDPASS_MAIL__PORT", server.port.to_string()),
        ("FIELDPASS_MAIL__FROM", "hub@example.com".into()),
    ]
}

fn password() -> Vec<(&'static str, String)> {
    vec![("FIELDPASS_MAIL__USERNAME", "hub".into()), ("FIELDPASS_MAIL__PASSWORD", "hunter2".into())]
}

fn oauth(token_url: String) -> Vec<(&'static str, String)> {
    vec![
        ("FIELDPASS_MAIL__OAUTH__TOKEN_URL", token_url),
        ("FIELDPASS_MAIL__OAUTH__CLIENT_ID", "mailer".into()),
        ("FIELDPASS_MAIL__OAUTH__CLIENT_SECRET", "hunter2".into()),
    ]
}

async fn arrivals(server: &MailServer, count: usize) -> Vec<String> {
    eventually("the email", async || Some(server.received()).filter(|all| all.len() == count)).await
}

#[tokio::test]
async fn tls_checks_the_certificate_and_never_falls_back_to_plain_text() {
    let Some(setup) = Setup::new().await else { return };
    for (kind, security, is_trusted, refusal) in [
        (None, "starttls", true, Some("STARTTLS is not supported")),
        (Some("tls"), "starttls", false, Some("certificate")),
        (Some("tls"), "starttls", true, None),
        (Some("smtps"), "tls", false, Some("certificate")),
        (Some("smtps"), "tls", true, None),
    ] {
        let server = setup.server(kind).await;
        let mut more = vec![("FIELDPASS_MAIL__SECURITY", security.into())];
        more.extend(is_trusted.then(|| setup.trust()));
        let hub = setup.hub(&server, more).await;
        invite(&hub, IT, "new@example.com").await;
        if let Some(words) = refusal {
            unsent(&hub, IT, "retrying", words).await;
        }
        arrivals(&server, usize::from(refusal.is_none())).await;
    }
}

#[tokio::test]
async fn mail_waits_while_passwords_are_off_and_goes_by_xoauth2() {
    let Some(setup) = Setup::new().await else { return };
    let (server, entra) = (setup.server(Some("tls")).await, Receiver::start().await);
    let mut hub = setup.hub(&server, [password(), vec![setup.trust()]].concat()).await;
    invite(&hub, IT, "first@example.com").await;
    assert!(arrivals(&server, 1).await[0].contains(r"X-Auth: PLAIN b'\x00hub\x00hunter2'"));
    server.refuse(json!({ "AUTH": PASSWORDS_OFF }));
    invite(&hub, IT, "second@example.com").await;
    let waiting = unsent(&hub, IT, "retrying", PASSWORDS_OFF).await;
    assert!(text(&waiting["cause"]).contains("needs [mail.oauth]"), "{waiting}");

    hub.stop().await;
    server.refuse(json!({ "AUTH": "535 5.7.3 Authentication unsuccessful" }));
    hub.environment =
        [environment(&server), oauth(format!("{}/token", entra.url)), vec![setup.trust()]].concat();
    hub.resume().await;
    unsent(&hub, IT, "retrying", "535 5.7.3").await;
    server.refuse(json!({}));
    let mail = arrivals(&server, 2).await.into_iter().find(|mail| mail.contains("second@")).unwrap();
    assert!(
        mail.contains(r"X-Auth: XOAUTH2 b'user=hub@example.com\x01auth=Bearer granted\x01\x01'"),
        "{mail}"
    );
    assert!(
        mail.contains("X-Hello: example.com\n")
            && mail.contains(&format!("Message-ID: <{}@example.com>\n", text(&waiting["id"]))),
        "{mail}"
    );

    let asked = entra.so_far();
    assert!(asked.len() >= 2, "a token that was refused is not used again");
    let expected = json!({
        "grant_type": "client_credentials",
        "client_id": "mailer",
        "client_secret": "hunter2",
        "scope": "https://outlook.office365.com/.default",
    });
    assert_eq!(json!(asked[0].form), expected);
    invite(&hub, IT, "third@example.com").await;
    arrivals(&server, 3).await;
    assert_eq!(entra.so_far().len(), asked.len(), "a token that works is used again");
}

#[tokio::test]
async fn check_tries_the_token_the_sign_in_and_the_sender() {
    let Some(setup) = Setup::new().await else { return };
    let (server, entra) = (setup.server(Some("tls")).await, Receiver::start().await);
    let data = setup.folder.path().join("hub");
    let init = ["init", "--owner", "owner@corp.example", "--provider", "other"];
    processes::fieldpass(&init, &data, &Db::Sqlite).await.says("Set up");
    let own = format!("listen = '127.0.0.1:{}'", free_port());
    std::fs::write(data.join("fieldpass.toml"), own).unwrap();
    let check = async |login: Vec<(&str, String)>| {
        let mut check = command(binary("fieldpass"));
        check
            .args(["check", "--data"])
            .arg(&data)
            .envs(environment(&server))
            .envs(login)
            .envs([setup.trust()]);
        let ran = Ran::from(&mut check, b"").await;
        assert!(!ran.out.contains("hunter2"));
        ran.out.lines().find(|line| line.contains(" mail: ")).unwrap().to_owned()
    };
    assert!(check(oauth(format!("{}/token", entra.url))).await.starts_with("ok"));
    let expired = r#"{"error": "invalid_client", "error_description": "app 1234", "error_codes": [7000222]}"#;
    entra.set(Mood::Answering(401, expired));
    assert_eq!(
        check(oauth(entra.url.clone())).await,
        "FAIL  mail: no token for the mail server: the token endpoint answered 401 invalid_client AADSTS7000222"
    );
    server.refuse(json!({ "MAIL": PASSWORDS_OFF }));
    assert!(check(password()).await.starts_with("FAIL  mail: passwords are off"));
    assert!(server.received().is_empty());
}
