//! The refresh grant. Tokens rotate, and a lost reply never costs anyone their sign-in.

use std::time::Duration;

use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::sync::Reason;
use fieldpass_protocol::time::Timestamp;
use serde_json::json;

use super::error::TokenError;
use super::exchange::Exchange;
use super::issue::{self, Tokens};
use super::refresh_token::RefreshToken;
use crate::access::gate::Purpose;
use crate::access::revocations::{self, EndReason, NamedSessions};
use crate::directory::people;
use crate::platform::audit::Event;
use crate::platform::keys::Keys;
use crate::platform::messages::{self, Message};
use crate::platform::pages;
use crate::sign_in::scopes::{Scope, Scopes};
use crate::sign_in::sessions::{self, Session};

/// How long a token that is bound to no key may be retried. A key-bound one has no limit.
const UNBOUND_RETRY: Duration = Duration::from_secs(30);

#[derive(Debug, PartialEq)]
enum Age {
    /// The newest, or later still if the hub has been restored from a backup.
    Current,
    /// Its successor is unused, so the reply that carried it may have been lost.
    Retry,
    Old,
}

fn age(token: RefreshToken, session: &Session, now: Timestamp) -> Age {
    let may_retry = session.jkt.is_some() || now.since(session.rotated_at) <= UNBOUND_RETRY;
    match session.generation.checked_sub(token.generation) {
        None | Some(0) => Age::Current,
        Some(1) if may_retry => Age::Retry,
        Some(_) => Age::Old,
    }
}

fn unknown() -> TokenError {
    TokenError::grant("unknown_token", "The refresh token is not one that this app was given. Sign in again.")
}

pub fn read(keys: &Keys, token: &Secret) -> Result<RefreshToken, TokenError> {
    RefreshToken::read(&keys.master, token).ok_or_else(unknown)
}

pub async fn refresh(
    mut exchange: Exchange<'_>,
    token: RefreshToken,
    scope: Option<&str>,
) -> Result<Tokens, TokenError> {
    let state = exchange.state;
    let now = exchange.state.now();
    exchange.spend_proof().await?;
    // The loop repeats only when a parallel request rotated the token first.
    loop {
        let session = sessions::find(&mut exchange.tx, token.session).await?;
        let session = session.filter(|session| session.app_id == exchange.app.id).ok_or_else(unknown)?;
        if scope.is_some_and(|scope| !session.scope.covers(&Scopes::known(scope))) {
            return Err(TokenError::InvalidScope);
        }
        let device = sessions::device_of(&mut exchange.tx, &session).await?;
        let age = age(token, &session, now);

        let decision = if session.jkt.is_some()
            && session.jkt != exchange.proof.as_ref().map(|proof| proof.jkt)
        {
            // A copied token is useless without its key, so it must not be able to end the sign-in.
            Err((
                Event::TokenDenied,
                Reason::new(
                    "wrong_key",
                    "The refresh token is bound to a key that did not sign this request.",
                ),
            ))
        } else if age == Age::Old && session.end_reason.is_none() {
            // From an enrolled device this is a request that the network delayed. Otherwise two parties hold
            // the token.
            if device.is_none() {
                revocations::end_named_sessions(
                    &mut exchange.tx,
                    NamedSessions::One(session.id),
                    EndReason::TokenReused,
                    now,
                )
                .await?;
            }
            Err((
                Event::TokenReused,
                Reason::new("token_reused", "The refresh token has been replaced by a newer one."),
            ))
        } else {
            match session
                .gate(state, &mut exchange.tx, &exchange.app, device.as_ref(), Purpose::NewToken)
                .await?
            {
                Err(denial) => Err(denial.reason(&exchange.app)),
                Ok(_) if session.end_reason.is_some() => {
                    Err(Reason::new("sign_in_ended", "This sign-in has ended. Sign in again."))
                }
                Ok(_) if session.has_idled_out(&exchange.app, now) => {
                    Err(Reason::new("sign_in_idle", "This sign-in went unused for too long. Sign in again."))
                }
                Ok(_) if session.is_too_old(&exchange.app, now) => Err(Reason::new(
                    "sign_in_expired",
                    "This sign-in has reached its time limit. Sign in again.",
                )),
                Ok(access) => Ok(access),
            }
            .map_err(|reason| (Event::TokenDenied, reason))
        };
        let access = match decision {
            Ok(access) => access,
            Err((event, reason)) => return Box::pin(refuse(exchange, &session, event, reason)).await,
        };

        let actor = exchange.actor(access.user.org_id, session.user_id);
        let entry = actor
            .did(Event::TokenRefreshed)
            .about_self(&access.user.email)
            .app(&session.app_id)
            .device(session.device_id);
        let entry = entry.details(json!({ "sid": session.id, "retry": age != Age::Current }));
        let tx = &mut exchange.tx;
        let app = &exchange.app;
        let mut session = match age {
            Age::Current => {
                match sessions::rotate(tx, session, app, token.generation.saturating_add(1), now).await? {
                    Some(rotated) => rotated,
                    None => continue,
                }
            }
            // For a token with no key, the time of rotation is what limits the retries.
            Age::Retry if session.jkt.is_some() => {
                sessions::touch(tx, &session, app, now).await.map(|()| session)?
            }
            Age::Retry | Age::Old => session,
        };
        entry.record(tx).await?;
        if let Some(narrower) = scope {
            session.scope = Scopes::known(narrower).and(Scope::OfflineAccess);
        }
        return issue::commit_and_sign(exchange, &session, &access, device.as_ref(), None).await;
    }
}

async fn refuse(
    mut exchange: Exchange<'_>,
    session: &Session,
    event: Event,
    reason: Reason,
) -> Result<Tokens, TokenError> {
    let org = people::org_of(&mut exchange.tx, session.user_id).await?;
    let actor = exchange.actor(org, session.user_id);
    let entry = actor.did(event).user(session.user_id).app(&session.app_id).device(session.device_id);
    entry.details(json!({ "sid": session.id, "code": reason.code })).record(&mut exchange.tx).await?;
    if event == Event::TokenReused && session.device_id.is_none() {
        let message = Message {
            title: format!("Your sign-in to {} was ended for safety", exchange.app.name),
            body: "An old token of that sign-in was used again, so someone else may have had a copy. Sign in again. If you do not know every browser on your account page, sign out everywhere and tell IT.".into(),
            link: pages::PORTAL.into(),
        };
        messages::tell(&mut exchange.tx, &actor, &[session.user_id], &message).await?;
    }
    exchange.refuse(TokenError::InvalidGrant(reason)).await
}

#[cfg(test)]
mod tests {
    use fieldpass_protocol::encoding::Digest;
    use fieldpass_protocol::ids::{SessionId, UserId};
    use fieldpass_protocol::time::DAY;

    use super::*;
    use crate::base::db::Json;

    /// A session whose newest refresh token is of generation 5.
    fn session(jkt: Option<Digest>) -> Session {
        let at = Timestamp::from_seconds(1_800_000_000);
        Session {
            id: SessionId::generate(at),
            user_id: UserId::generate(at),
            app_id: "weighbridge".parse().unwrap(),
            provider_id: "entra".parse().unwrap(),
            device_id: None,
            jkt,
            scope: Scopes::known(""),
            generation: 5,
            ver: 1,
            hub_sign_in_id: None,
            assurance: Json::default(),
            signed_in_at: at,
            rotated_at: at,
            latest_issue_at: at,
            lease_until: at,
            end_reason: None,
        }
    }

    #[test]
    fn only_the_previous_token_may_be_retried_and_without_a_key_only_briefly() {
        let key = Some(Digest::of(b"key"));
        for (jkt, generation, since_rotation, expected) in [
            (None, 5, DAY, Age::Current),
            // The hub has been restored from a backup.
            (None, 9, DAY, Age::Current),
            (None, 4, Duration::ZERO, Age::Retry),
            (None, 4, Duration::from_secs(30), Age::Retry),
            (None, 4, Duration::from_millis(30_001), Age::Old),
            (None, 3, Duration::ZERO, Age::Old),
            (key, 5, DAY, Age::Current),
            (key, 4, 30 * DAY, Age::Retry),
            (key, 3, Duration::ZERO, Age::Old),
        ] {
            let session = session(jkt);
            let token = RefreshToken { session: session.id, generation };
            let found = age(token, &session, session.rotated_at + since_rotation);
            assert_eq!(found, expected, "generation {generation} after {since_rotation:?}, key {jkt:?}");
        }
    }
}
