//! Authenticator apps (RFC 6238). A code has six digits, changes every 30 seconds and works once. One step of
//! clock drift is allowed either way.

use fieldpass_protocol::random;
use fieldpass_protocol::time::Timestamp;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use totp_rs::{Builder, Secret};

use super::code::DigitCode;
use super::{FactorKind, NewFactor};
use crate::base::db::sql;
use crate::base::text::Email;
use crate::platform::error::{OpError, OpResult};
use crate::platform::state::Platform;
use crate::sign_in::accounts::credentials::Credentials;

#[derive(Serialize, Deserialize)]
pub struct TotpKey(Vec<u8>);

impl TotpKey {
    pub fn generate() -> Self {
        Self(random::bytes::<20>().into())
    }

    fn secret(&self) -> Secret {
        Secret::new(self.0.clone().into())
    }

    /// For typing in, where the QR code cannot be scanned.
    pub fn spaced(&self) -> String {
        DigitCode::from(self.secret().to_base32()).spaced()
    }

    pub fn address(&self, email: &Email) -> String {
        let email = email.to_string();
        format!(
            "otpauth://totp/Fieldpass:{}?secret={}&issuer=Fieldpass",
            utf8_percent_encode(&email, NON_ALPHANUMERIC),
            self.secret().to_base32()
        )
    }

    /// The time step that `code` belongs to, if it is valid now.
    fn step_of(&self, code: &DigitCode, now: Timestamp) -> OpResult<Option<u64>> {
        let totp = Builder::new()
            .with_secret(self.secret())
            .with_digits(6)
            .with_step_duration(30)
            .with_skew(1)
            .build();
        Ok(totp.map_err(OpError::internal)?.check(code.expose(), now.seconds().unsigned_abs()))
    }

    /// Checks the first code, which shows that the app has the key. That code cannot be used again.
    pub fn confirm(&self, code: &DigitCode, now: Timestamp) -> OpResult<NewFactor> {
        let wrong = || {
            OpError::invalid(
                "That is not the code that the app shows now. Check that your phone's clock is right.",
            )
        };
        let last_step = self.step_of(code, now)?.ok_or_else(wrong)?;
        Ok(NewFactor { kind: FactorKind::Totp, label: String::new(), secret: self.0.clone(), last_step })
    }
}

pub(super) async fn spend(
    platform: &Platform,
    credentials: &Credentials,
    code: &DigitCode,
) -> OpResult<bool> {
    let factors = Vec::from_iter(credentials.of_kind(FactorKind::Totp));
    let now = platform.now();
    for factor in factors {
        if let Some(step) = TotpKey(factor.secret(&platform.keys)?).step_of(code, now)? {
            let mut tx = platform.db.begin().await?;
            let advance = sql!(
                "UPDATE factors SET last_step = $2, used_at = $3 WHERE id = $1 AND last_step < $2",
                factor.id,
                step,
                now
            );
            let is_unused = advance.run(&mut tx).await? == 1;
            tx.commit().await?;
            return Ok(is_unused);
        }
    }
    Ok(false)
}
