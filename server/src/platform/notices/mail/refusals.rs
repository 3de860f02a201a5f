//! What a mail server's refusal means for the message.
//!
//! A reply code alone does not say. Microsoft 365 answers 550 when passwords are off, and Google does when a daily
//! limit is reached. So the hub gives up only when the refusal is plainly about the recipient.

use std::error::Error;
use std::time::Duration;

use fieldpass_protocol::time::HOUR;
use lettre::transport::smtp;

use crate::base::outbound::DeliveryError;

/// The subject and detail of the enhanced status codes (RFC 3463, RFC 7505) for a recipient's address that is wrong.
const BAD_ADDRESS: [&str; 6] = ["1.1", "1.2", "1.3", "1.4", "1.6", "1.10"];
/// The same for a mailbox that is disabled or full. After the message, Microsoft 365 means the sender's own mailbox.
const BAD_MAILBOX: [&str; 2] = ["2.1", "2.2"];
/// Many servers wait until the recipient is named, and only then refuse the sender or its host.
const WORDS_ABOUT_THE_HUB: [&str; 9] =
    ["sender", "relay", "rcpthosts", "auth", "client", "helo", "spam", "block", "limit"];

/// What the hub was giving the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Greeting,
    Login,
    Sender,
    Recipient,
    Message,
}

impl Stage {
    pub fn judge(self, error: smtp::Error) -> DeliveryError {
        match error.status() {
            Some(code) => {
                self.judge_reply(code.into(), &error.source().map(ToString::to_string).unwrap_or_default())
            }
            None => DeliveryError::temporary(format!("cannot give the mail server {}: {error}", self.noun())),
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Greeting => "the hub's greeting",
            Self::Login => "the hub's sign-in",
            Self::Sender => "the sender",
            Self::Recipient | Self::Message => "the message",
        }
    }

    fn judge_reply(self, code: u16, text: &str) -> DeliveryError {
        let reply = Reply::new(code, text);
        let cause = |meaning: &str| format!("{meaning}: {code} {text}");
        if reply.is_sending_limit() {
            DeliveryError::postponed(cause("the mail server's daily limit is reached"), HOUR)
        } else if reply.is_about_the_recipient(self) {
            match code {
                500.. => DeliveryError::permanent(cause("the mail server refused the recipient")),
                _ => DeliveryError::postponed(cause("the recipient cannot take mail yet"), Duration::ZERO),
            }
        } else if reply.status == Some("7.30") {
            DeliveryError::temporary(cause("passwords are off, so the hub needs [mail.oauth]"))
        } else {
            DeliveryError::temporary(cause(&format!("the mail server did not accept {}", self.noun())))
        }
    }
}

struct Reply<'a> {
    code: u16,
    /// The enhanced status code without its class, such as `1.1` for `5.1.1`.
    status: Option<&'a str>,
    /// In lower case. It leaves out addresses, which could hold any word.
    words: String,
}

impl<'a> Reply<'a> {
    fn new(code: u16, text: &'a str) -> Self {
        let first = text.split_whitespace().next().unwrap_or_default();
        let status = first.strip_prefix("5.").or_else(|| first.strip_prefix("4."));
        let words: Vec<&str> = text.split_whitespace().filter(|word| !word.contains('@')).collect();
        Self { code, status, words: words.join(" ").to_lowercase() }
    }

    fn says(&self, phrase: &str) -> bool {
        self.words.contains(phrase)
    }

    /// Microsoft's daily limit, or Google's.
    fn is_sending_limit(&self) -> bool {
        self.says("submissionquotaexceeded")
            || (self.says("daily") && (self.says("limit") || self.says("quota")))
    }

    fn is_about_the_recipient(&self, stage: Stage) -> bool {
        match (stage, self.status) {
            (Stage::Recipient | Stage::Message, Some(status)) if BAD_ADDRESS.contains(&status) => {
                !self.says("sender")
            }
            (Stage::Recipient, Some(status)) if BAD_MAILBOX.contains(&status) => {
                !self.says("sender") && !self.says("relay")
            }
            // Microsoft 365's answer for an address that its directory lacks.
            (Stage::Recipient, Some("4.1")) => self.says("recipient address rejected"),
            (Stage::Recipient, None) => {
                matches!(self.code, 550 | 551 | 553)
                    && !WORDS_ABOUT_THE_HUB.iter().any(|word| self.says(word))
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Stage::*;
    use super::*;
    use crate::base::outbound::FailureKind::{self, *};

    #[track_caller]
    fn all_are(expected: FailureKind, replies: &[(Stage, u16, &str)]) {
        for (stage, code, text) in replies {
            assert_eq!(stage.judge_reply(*code, text).kind, expected, "{stage:?}: {code} {text}");
        }
    }

    #[test]
    fn the_hub_gives_up_on_a_recipients_error() {
        all_are(
            Permanent,
            &[
                (
                    Recipient,
                    550,
                    "5.1.1 <sender@example.com>: Recipient address rejected: User unknown in relay recipient table",
                ),
                (Recipient, 553, "5.1.3 The recipient address is not valid"),
                (Recipient, 556, "5.1.10 Recipient address has null MX"),
                (Recipient, 550, "5.2.1 The account is inactive"),
                (Recipient, 552, "5.2.2 Mailbox over quota"),
                (Recipient, 550, "5.4.1 Recipient address rejected: Access denied"),
                (Recipient, 550, "No such user here: author@example.com"),
                (Message, 550, "5.1.1 User unknown"),
            ],
        );
    }

    #[test]
    fn it_keeps_mail_that_was_refused_for_any_other_cause() {
        let passwords_off = "5.7.30 Basic authentication is not supported for Client Submission.";
        all_are(
            Temporary,
            &[
                (Greeting, 421, "4.7.0 Try again later, closing connection. (EHLO)"),
                (Greeting, 550, "Go away"),
                (Login, 550, passwords_off),
                (Sender, 550, passwords_off),
                (Recipient, 550, passwords_off),
                (Login, 535, "5.7.139 Authentication unsuccessful"),
                (Sender, 550, "5.1.1 User unknown"),
                (Sender, 553, "Not yours"),
                (Recipient, 550, "5.1.1 <hub@example.com>: Sender address rejected: User unknown"),
                (Recipient, 553, "5.1.8 Domain does not exist"),
                (Recipient, 550, "5.7.1 Unable to relay"),
                (Recipient, 550, "5.4.1 Relay Access Denied"),
                (Recipient, 550, "relay not permitted"),
                (Recipient, 450, "4.2.1 Peak SMTP relay limit exceeded for customer"),
                (Message, 554, "5.2.2 mailbox full; STOREDRV.Submission.Exception:QuotaExceededException"),
                (Message, 554, "5.2.252 SendAsDenied"),
                (Message, 432, "4.3.2 Concurrent connections limit exceeded."),
                (Message, 550, ""),
            ],
        );
    }

    #[test]
    fn a_daily_limit_or_a_recipients_passing_trouble_only_delays_mail() {
        all_are(
            Postponed,
            &[
                (Message, 554, "5.2.0 STOREDRV.Submission.Exception:SubmissionQuotaExceededException"),
                (Message, 550, "5.4.5 Daily user sending limit exceeded."),
                (Recipient, 550, "5.4.5 Daily SMTP relay limit exceeded for user."),
                (Sender, 550, "5.7.1 Daily SMTP relay sending limit exceeded for this customer."),
                (Recipient, 452, "4.2.2 The inbox is out of storage space"),
            ],
        );
    }
}
