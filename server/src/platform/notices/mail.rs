//! Email, by SMTP.

use std::time::Duration;

use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};

use super::letter::Letter;
use super::outbox::Outbox;
use crate::base::outbound::DeliveryError;
use crate::base::settings::{MailSecurity, MailSettings};
use crate::base::start_error::StartError;
use crate::base::text::Email;

type Smtp = AsyncSmtpTransport<Tokio1Executor>;

pub struct Mailer {
    settings: MailSettings,
    from: Mailbox,
}

impl Mailer {
    pub fn new(settings: MailSettings) -> Result<Self, StartError> {
        let refused = |fault: &str| StartError::Refused(format!("setting mail.{fault}"));
        let from =
            settings.from.parse().map_err(|_| refused("from must be like Fieldpass <hub@example.com>"))?;
        if settings.username.is_some() != settings.password.is_some() {
            return Err(refused("username and mail.password go together"));
        } else if settings.security == MailSecurity::None && settings.password.is_some() {
            return Err(refused("security is none, so a password would be sent in the clear"));
        }
        Ok(Self { settings, from })
    }

    /// Made for each use, since reading the system's roots would slow every start.
    fn transport(&self) -> Result<Smtp, lettre::transport::smtp::Error> {
        let MailSettings { host, port, security, username, password, .. } = &self.settings;
        let mut smtp = match security {
            MailSecurity::Tls => Smtp::relay(host)?,
            MailSecurity::Starttls => Smtp::starttls_relay(host)?,
            MailSecurity::None => Smtp::builder_dangerous(host),
        };
        if let Some(port) = port {
            smtp = smtp.port(*port);
        }
        if let Some((name, password)) = username.as_ref().zip(password.as_ref()) {
            smtp = smtp.credentials(Credentials::new(name.clone(), password.expose().into()));
        }
        Ok(smtp.timeout(Some(Duration::from_secs(15))).build())
    }

    pub async fn check(&self) -> Result<&'static str, String> {
        match async { self.transport()?.test_connection().await }.await {
            Ok(true) => Ok("the server answered; no message was sent"),
            Ok(false) => Err("the server closed the connection".into()),
            Err(error) => Err(error.to_string()),
        }
    }

    pub async fn send(&self, to: &Email, subject: &str, body: String) -> Result<(), DeliveryError> {
        let to = Mailbox::new(None, to.to_string().parse().map_err(DeliveryError::permanent)?);
        let email = lettre::Message::builder().from(self.from.clone()).to(to).message_id(None);
        let email = email.subject(subject.replace(char::is_control, " ")).header(ContentType::TEXT_PLAIN);
        let email = email.body(body).map_err(DeliveryError::permanent)?;
        match async { self.transport()?.send(email).await }.await {
            Ok(_) => Ok(()),
            // No such mailbox. Any other refusal may be a setting that someone will put right.
            Err(error) if error.status().is_some_and(|code| matches!(u16::from(code), 550 | 551 | 553)) => {
                Err(DeliveryError::permanent(error))
            }
            Err(error) => Err(DeliveryError::temporary(error)),
        }
    }
}

/// Where the hub's email goes.
pub enum Mail {
    Smtp(Box<Mailer>),
    /// The demo keeps its email when the settings name no server.
    Outbox(Outbox),
    Off,
}

impl Mail {
    pub fn is_on(&self) -> bool {
        !matches!(self, Self::Off)
    }

    pub fn has_server(&self) -> bool {
        matches!(self, Self::Smtp(_))
    }

    pub async fn send(&self, letter: Letter) -> Result<(), DeliveryError> {
        match self {
            Self::Smtp(mailer) => return mailer.send(&letter.to, &letter.subject, letter.body).await,
            Self::Outbox(outbox) => outbox.keep(letter),
            Self::Off => return Err(DeliveryError::temporary("the settings have no [mail]")),
        }
        Ok(())
    }
}
