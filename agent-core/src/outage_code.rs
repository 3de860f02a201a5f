//! Names the outages that will not end until somebody does something.
//!
//! Programs match on [`Error`], [`Outage`] and [`LinkError`] exhaustively, so those cannot gain a variant. The code
//! is therefore part of the message, in square brackets. That also puts it wherever the message is shown.

use std::fmt::Display;

use crate::error::{Error, Outage};
use crate::host::LinkError;

/// Why the hub could not be reached, where that is more than a lack of signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OutageCode {
    /// The hub's certificate is not valid at this date. The device's date or the certificate is wrong.
    CheckDate,
    /// No trusted CA issued the certificate for this hub.
    UntrustedCertificate,
    /// The system's proxy could not be reached, or would not connect to the hub. A direct connection failed too.
    Proxy,
    /// The app lacks the permission to use the local network.
    LocalNetwork,
}

impl OutageCode {
    const ALL: [Self; 4] = [Self::CheckDate, Self::UntrustedCertificate, Self::Proxy, Self::LocalNetwork];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::CheckDate => "check_date",
            Self::UntrustedCertificate => "untrusted_certificate",
            Self::Proxy => "proxy",
            Self::LocalNetwork => "local_network",
        }
    }

    /// The code at the end of an error's message, if there is one.
    pub fn in_message(message: &str) -> Option<Self> {
        let (_, name) = message.trim_end_matches('.').strip_suffix(']')?.rsplit_once('[')?;
        Self::ALL.into_iter().find(|code| code.as_str() == name)
    }

    pub(crate) fn error(self, cause: impl Display) -> LinkError {
        LinkError::Offline(format!("{cause} [{}]", self.as_str()))
    }
}

impl Error {
    /// For [`Error::Unreachable`], what somebody has to put right. `None` if waiting may be enough.
    pub fn outage_code(&self) -> Option<OutageCode> {
        match self {
            Self::Unreachable { outage: Outage::Offline, cause } => OutageCode::in_message(cause),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_known_code_at_the_end_of_a_message_counts() {
        for code in OutageCode::ALL {
            let cause = code.error("no route to [::1]").to_string();
            let error = Error::Unreachable { outage: Outage::Offline, cause };
            assert_eq!(error.outage_code(), Some(code));
            assert_eq!(OutageCode::in_message(&error.to_string()), Some(code));
        }
        for message in ["", "]", "no route to [::1]", "the reply was 503 ([check_date])."] {
            assert_eq!(OutageCode::in_message(message), None, "{message}");
        }
    }
}
