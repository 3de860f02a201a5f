//! Checks a provider's ID token (OpenID Connect Core section 3.1.3.7).

use fieldpass_protocol::time::{MINUTE, Timestamp};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, Validation};

use super::claims::IdTokenClaims;
use super::discovery::{ANY_TENANT, ProviderKey};
use super::login::Challenge;
use super::{ProviderClient, ProviderError};
use crate::base::settings::ProviderKind;

/// The difference allowed between the provider's clock and the hub's.
pub const SKEW: std::time::Duration = MINUTE.saturating_mul(2);

fn refused(fault: &str) -> ProviderError {
    ProviderError::Refused(format!("its ID token {fault}"))
}

impl ProviderClient {
    pub(super) async fn verify(
        &self,
        token: &str,
        challenge: &Challenge,
        now: Timestamp,
    ) -> Result<IdTokenClaims, ProviderError> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| refused("is not a signed JWT"))?;
        let algorithms: &[Algorithm] = match self.settings.kind {
            ProviderKind::Entra { .. } | ProviderKind::Google { .. } => &[Algorithm::RS256],
            ProviderKind::Oidc { .. } | ProviderKind::GitHub { .. } | ProviderKind::Local => {
                &[Algorithm::RS256, Algorithm::PS256, Algorithm::ES256]
            }
        };
        if !algorithms.contains(&header.alg) {
            return Err(refused("uses an algorithm that is not accepted"));
        }
        let mut validation = Validation::new(header.alg);
        validation.set_audience(&[&self.settings.client_id]);
        validation.set_required_spec_claims(&["aud"]);
        // The library would read the system's clock. Times are checked below, by the hub's.
        validation.validate_exp = false;

        let metadata = self.metadata(header.kid.as_deref(), now).await?;
        let mut failure = refused("is signed by a key that the provider does not publish");
        for key in metadata.keys.iter().filter(|key| header.kid.is_none() || key.kid == header.kid) {
            let Some(verifying) = key.for_verifying() else { continue };
            match jsonwebtoken::decode::<IdTokenClaims>(token, &verifying, &validation) {
                Ok(decoded) => {
                    return self.check(&decoded.claims, key, challenge, now).map(|()| decoded.claims);
                }
                Err(error) => {
                    failure = match error.kind() {
                        ErrorKind::InvalidSignature => refused("has a wrong signature"),
                        ErrorKind::InvalidAudience => refused("is for another audience"),
                        _ => refused(&format!("is not valid: {error}")),
                    }
                }
            }
        }
        Err(failure)
    }

    fn check(
        &self,
        claims: &IdTokenClaims,
        key: &ProviderKey,
        challenge: &Challenge,
        now: Timestamp,
    ) -> Result<(), ProviderError> {
        let configured = &self.settings.issuer;
        let issuer_fits = match &self.settings.kind {
            ProviderKind::Entra { .. } => claims.tid.is_some_and(|tid| {
                let key_fits = |issuer: &String| issuer.replace(ANY_TENANT, &tid.to_string()) == claims.iss;
                claims.iss == format!("{}/{tid}/v2.0", configured.trim_end_matches('/'))
                    && key.issuer.as_ref().is_none_or(key_fits)
            }),
            // Google writes its issuer with or without the scheme.
            ProviderKind::Google { .. } => {
                claims.iss == *configured
                    || configured.split_once("://").is_some_and(|(_, bare)| claims.iss == bare)
            }
            ProviderKind::Oidc { .. } | ProviderKind::GitHub { .. } | ProviderKind::Local => {
                claims.iss == *configured
            }
        };
        let time = |seconds: f64| Timestamp::from_seconds(seconds as i64);
        let has_other_audiences = claims.aud.as_array().is_some_and(|audiences| audiences.len() > 1);
        let is_for_another_party =
            claims.azp.as_ref().map_or(has_other_audiences, |party| *party != self.settings.client_id);
        let was_not_asked =
            challenge.asked_at.is_some_and(|asked| match (&self.settings.kind, claims.auth_time) {
                (ProviderKind::Google { .. }, _) | (ProviderKind::Entra { .. }, None) => false,
                (_, authenticated) => authenticated.is_none_or(|at| time(at) + SKEW < asked),
            });
        let faults = [
            (!issuer_fits, "is from another issuer"),
            (is_for_another_party, "was issued to another client"),
            (time(claims.exp) + SKEW <= now, "has expired"),
            (
                time(claims.nbf.unwrap_or(claims.iat)) > now + SKEW,
                "is dated in the future; check the hub's clock",
            ),
            (claims.nonce.as_ref() != Some(&challenge.nonce), "has another sign-in's nonce"),
            (was_not_asked, "does not show that the person was asked again who they are"),
        ];
        faults.into_iter().find(|(is_fault, _)| *is_fault).map_or(Ok(()), |(_, fault)| Err(refused(fault)))
    }
}
