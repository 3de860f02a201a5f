//! Sends email by SMTP.
//!
//! It gives each command itself, since what a refusal means depends on which command was refused.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fieldpass_protocol::address::HubAddress;
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::client::{AsyncSmtpConnection, TlsParameters};
use lettre::transport::smtp::extension::{ClientId, Extension, MailBodyParameter, MailParameter};
use lettre::transport::smtp::{self, commands};
use lettre::{Address, Message};
use url::Host;

use super::login::Login;
use super::refusals::Stage;
use crate::base::outbound::{DeliveryError, Outbound};
use crate::base::settings::{MailSecurity, MailSettings};
use crate::base::start_error::StartError;
use crate::platform::notices::{Letter, NoticeId};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const QUIT_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Mailer {
    host: String,
    port: u16,
    security: MailSecurity,
    from: Mailbox,
    hello_name: String,
    login: Login,
    /// Made on first use, since reading the system's roots would slow every start.
    tls: OnceLock<TlsParameters>,
}

impl Mailer {
    pub fn new(
        settings: MailSettings,
        hub: &HubAddress,
        outbound: Arc<Outbound>,
    ) -> Result<Self, StartError> {
        let refused = |fault: &str| StartError::Refused(format!("setting mail.{fault}"));
        let MailSettings { host, port, security, username, password, from, hello_name, oauth } = settings;
        let from: Mailbox =
            from.parse().map_err(|_| refused("from must be like Fieldpass <hub@example.com>"))?;
        let login = Login::new(username, password, oauth, &from.email, outbound).map_err(refused)?;
        if security == MailSecurity::None && !matches!(login, Login::None) {
            return Err(refused("security is none, so a password or a token would be sent in the clear"));
        }
        let hello_name = match hello_name {
            Some(name) => {
                full_domain(&name).ok_or_else(|| refused("hello_name must be like id.example.com"))?
            }
            None => default_hello_name(hub, &from.email),
        };
        let port = port.unwrap_or(match security {
            MailSecurity::Starttls => smtp::SUBMISSION_PORT,
            MailSecurity::Tls => smtp::SUBMISSIONS_PORT,
            MailSecurity::None => smtp::SMTP_PORT,
        });
        Ok(Self { host, port, security, from, hello_name, login, tls: OnceLock::new() })
    }

    /// Goes as far as it can with no recipient.
    pub async fn check(&self) -> Result<&'static str, String> {
        let tried = async {
            let mut link = self.connect().await?;
            self.name_sender(&mut link, !is_ascii(&self.from.email)).await?;
            quit(link).await;
            Ok("the server accepted the hub and its sender; no message was sent")
        };
        tried.await.map_err(|error: DeliveryError| error.cause)
    }

    /// The message's id comes from `id`, so a mail system can tell that a second copy is the same message.
    pub async fn send(&self, id: NoticeId, letter: Letter) -> Result<(), DeliveryError> {
        let unusable = |cause| DeliveryError::permanent(format!("the address cannot be used: {cause}"));
        let to: Address = letter.to.to_string().parse().map_err(unusable)?;
        let message = Message::builder()
            .from(self.from.clone())
            .to(to.clone().into())
            .message_id(Some(format!("<{id}@{}>", self.hello_name)))
            .subject(letter.subject.replace(char::is_control, " "))
            .header(ContentType::TEXT_PLAIN)
            .body(letter.body)
            .map_err(DeliveryError::permanent)?;

        let mut link = self.connect().await?;
        let sent = self.submit(&mut link, to, &message.formatted()).await;
        quit(link).await;
        sent
    }

    async fn submit(
        &self,
        link: &mut AsyncSmtpConnection,
        to: Address,
        message: &[u8],
    ) -> Result<(), DeliveryError> {
        if !is_ascii(&to) && !link.server_info().supports_feature(Extension::SmtpUtfEight) {
            return Err(DeliveryError::permanent("the mail server takes only addresses that are in ASCII"));
        }
        self.name_sender(link, !is_ascii(&to) || !is_ascii(&self.from.email)).await?;
        link.command(commands::Rcpt::new(to, Vec::new()))
            .await
            .map_err(|error| Stage::Recipient.judge(error))?;
        link.command(commands::Data).await.map_err(|error| Stage::Message.judge(error))?;
        link.message(message).await.map(drop).map_err(|error| Stage::Message.judge(error))
    }

    /// lettre encodes the rest of a message as ASCII, so only an address can need UTF-8 (RFC 6531).
    async fn name_sender(
        &self,
        link: &mut AsyncSmtpConnection,
        needs_utf8: bool,
    ) -> Result<(), DeliveryError> {
        let parameters = match needs_utf8 {
            true => vec![MailParameter::SmtpUtfEight, MailParameter::Body(MailBodyParameter::EightBitMime)],
            false => Vec::new(),
        };
        let named = link.command(commands::Mail::new(Some(self.from.email.clone()), parameters)).await;
        named.map(drop).map_err(|error| Stage::Sender.judge(error))
    }

    async fn connect(&self) -> Result<AsyncSmtpConnection, DeliveryError> {
        let mut link = self.greet().await.map_err(|error| Stage::Greeting.judge(error))?;
        self.login.perform(&mut link).await?;
        Ok(link)
    }

    /// STARTTLS fails if the server does not offer it.
    async fn greet(&self) -> Result<AsyncSmtpConnection, smtp::Error> {
        let name = ClientId::Domain(self.hello_name.clone());
        let tls = (self.security == MailSecurity::Tls).then(|| self.tls()).transpose()?;
        let server = (self.host.as_str(), self.port);
        let mut link =
            AsyncSmtpConnection::connect_tokio1(server, Some(CONNECT_TIMEOUT), &name, tls, None).await?;
        if self.security == MailSecurity::Starttls {
            link.starttls(self.tls()?, &name).await?;
        }
        Ok(link)
    }

    fn tls(&self) -> Result<TlsParameters, smtp::Error> {
        if let Some(tls) = self.tls.get() {
            return Ok(tls.clone());
        }
        let tls = TlsParameters::new(self.host.clone())?;
        Ok(self.tls.get_or_init(|| tls).clone())
    }
}

/// The outcome is known by now, so a failure here changes nothing.
async fn quit(mut link: AsyncSmtpConnection) {
    let _ = tokio::time::timeout(QUIT_TIMEOUT, link.abort()).await;
}

fn is_ascii(address: &Address) -> bool {
    address.user().is_ascii() && address.domain().is_ascii()
}

/// Google's relay refuses a generic name, such as `localhost` or `[127.0.0.1]`.
fn default_hello_name(hub: &HubAddress, sender: &Address) -> String {
    let of_the_hub = hub.url("/").domain().and_then(full_domain);
    of_the_hub.or_else(|| full_domain(sender.domain())).unwrap_or_else(|| sender.domain().into())
}

/// `name` in ASCII, if it is a fully qualified domain name (RFC 5321 section 2.3.5).
fn full_domain(name: &str) -> Option<String> {
    let Ok(Host::Domain(name)) = Host::parse(name.trim_end_matches('.')) else { return None };
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
    (is_plain && name.contains('.') && !name.ends_with(".localhost")).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::settings::Settings;

    const OAUTH: &str = "[mail.oauth]\nclient_id = 'id'\nclient_secret = 'hunter2'\ntoken_url = ";

    fn mailer(hub: &str, more: &str) -> Result<Mailer, StartError> {
        let text = format!("[mail]\nhost = 'smtp.example'\nfrom = 'Hub <hub@corp.example>'\n{more}");
        let settings = Settings::parse(&text, std::iter::empty()).unwrap();
        Mailer::new(settings.mail.unwrap(), &hub.parse().unwrap(), Arc::default())
    }

    #[test]
    fn the_hub_greets_with_a_full_domain_name() {
        for (hub, more, expected) in [
            ("https://id.example.com:8443", "", "id.example.com"),
            ("https://bücher.example", "", "xn--bcher-kva.example"),
            ("https://id.example.com", "hello_name = 'Relay.example.com.'", "relay.example.com"),
            ("http://127.0.0.1:8470", "", "corp.example"),
            ("http://localhost:8470", "", "corp.example"),
            ("https://id.localhost", "", "corp.example"),
            ("https://hub", "", "corp.example"),
        ] {
            assert_eq!(mailer(hub, more).unwrap().hello_name, expected, "{hub}");
        }
    }

    #[test]
    fn settings_that_cannot_work_or_would_leak_a_secret_are_refused() {
        for (more, expected) in [
            ("hello_name = \"a.example\\r\\nQUIT\"".into(), "hello_name must be"),
            ("hello_name = 'localhost'".into(), "hello_name must be"),
            ("username = 'hub'".into(), "go together"),
            ("security = 'none'\nusername = 'hub'\npassword = 'hunter2'".into(), "in the clear"),
            (format!("security = 'none'\n{OAUTH}'https://id.example'"), "in the clear"),
            (format!("{OAUTH}'http://id.example'"), "token_url must be an https://"),
            (format!("password = 'hunter2'\n{OAUTH}'https://id.example'"), "cannot both be set"),
        ] {
            let refusal = mailer("https://id.example.com", &more).err().unwrap().to_string();
            assert!(refusal.contains(expected) && !refusal.contains("hunter2"), "{refusal}");
        }
    }
}
