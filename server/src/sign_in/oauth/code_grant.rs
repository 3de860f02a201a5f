//! The authorization code grant: a code becomes a sign-in.

use fieldpass_protocol::secret::Secret;
use serde_json::json;

use super::error::TokenError;
use super::exchange::Exchange;
use super::issue::{self, Tokens};
use crate::access::gate::Purpose;
use crate::access::revocations::{self, EndReason, NamedSessions};
use crate::directory::people;
use crate::platform::audit::Event;
use crate::sign_in::codes::{self, AuthorizationCode};
use crate::sign_in::sessions::{self, Session};

pub async fn redeem(
    mut exchange: Exchange<'_>,
    code: &Secret,
    redirect_uri: &str,
    verifier: Option<&Secret>,
) -> Result<Tokens, TokenError> {
    let state = exchange.state;
    let now = exchange.state.now();
    let found =
        codes::take(&mut exchange.tx, code).await?.filter(|found| found.approval.app == exchange.app.id);
    let found = found
        .ok_or_else(|| TokenError::grant("unknown_code", "The code is not one that this app was given."))?;
    check_holder(&exchange, &found, redirect_uri, verifier)?;
    exchange.spend_proof().await?;
    let approval = found.approval.0;
    let org = people::org_of(&mut exchange.tx, approval.user).await?;
    let actor = exchange.actor(org, approval.user);
    let device = sessions::device_with_key(&mut exchange.tx, &exchange.app, approval.request.jkt).await?;
    let device_id = device.as_ref().map(|device| device.id);
    let entry = |event| actor.did(event).user(approval.user).app(&approval.app).device(device_id);

    // A device that redeems the code again before it expires has lost the reply. It gets the same sign-in,
    // not a second one.
    let repeated = match found.session_id.filter(|_| device.is_some() && now < found.expires_at) {
        Some(id) => sessions::find(&mut exchange.tx, id)
            .await?
            .filter(|session| session.generation == 0 && session.end_reason.is_none()),
        None => None,
    };
    if let Some(earlier) = found.session_id.filter(|_| repeated.is_none()) {
        // Reusing a code ends the sign-in that it gave (RFC 6749 section 4.1.2). From an enrolled device it
        // is only a delayed request, so that sign-in goes on.
        if device.is_none() {
            revocations::end_named_sessions(
                &mut exchange.tx,
                NamedSessions::One(earlier),
                EndReason::CodeReused,
                now,
            )
            .await?;
        }
        entry(Event::CodeReused)
            .details(json!({ "sid": earlier, "ended": device.is_none() }))
            .record(&mut exchange.tx)
            .await?;
        return exchange
            .refuse(TokenError::grant("code_used", "The code has been used already. Sign in again."))
            .await;
    }
    if now >= found.expires_at {
        return Err(TokenError::grant(
            "code_expired",
            "The code is more than two minutes old. Sign in again.",
        ));
    }

    let is_repeat = repeated.is_some();
    let session = repeated.unwrap_or_else(|| Session {
        device_id,
        // A confidential client's refresh token is bound by its secret (RFC 9449 section 5).
        jkt: exchange.proof.as_ref().filter(|_| !exchange.app.confidential).map(|proof| proof.jkt),
        ..Session::new(&approval, &exchange.app, now)
    });
    let access =
        match session.gate(state, &mut exchange.tx, &exchange.app, device.as_ref(), Purpose::NewToken).await?
        {
            Ok(access) => access,
            Err(denial) => {
                entry(Event::LoginDenied)
                    .details(json!({ "code": denial, "provider": session.provider_id }))
                    .record(&mut exchange.tx)
                    .await?;
                let reason = denial.reason(&exchange.app);
                return exchange.refuse(TokenError::InvalidGrant(reason)).await;
            }
        };
    if session.is_superseded(&mut exchange.tx, &access.user).await? {
        return Err(TokenError::grant("sign_in_ended", "The person has signed out since. Sign in again."));
    }
    if !is_repeat {
        sessions::insert(&mut exchange.tx, &session).await?;
        codes::spend(&mut exchange.tx, code, session.id).await?;
    }
    entry(Event::Login)
        .details(json!({ "sid": session.id, "provider": session.provider_id, "retry": is_repeat }))
        .record(&mut exchange.tx)
        .await?;
    issue::commit_and_sign(exchange, &session, &access, device.as_ref(), approval.request.nonce.as_deref())
        .await
}

/// Checks that the caller is the one who asked for the code. Someone who has only the code can neither spend
/// it nor end the sign-in that it gave.
fn check_holder(
    exchange: &Exchange<'_>,
    code: &AuthorizationCode,
    redirect_uri: &str,
    verifier: Option<&Secret>,
) -> Result<(), TokenError> {
    let request = &code.approval.request;
    if request.redirect_uri != redirect_uri {
        return Err(TokenError::grant(
            "wrong_redirect_uri",
            "redirect_uri is not the one in the authorization request.",
        ));
    }
    // This passes when both are absent. A verifier with no challenge fails (RFC 9700 section 4.8).
    if verifier.map(Secret::digest) != request.challenge
        || verifier.is_some_and(|v| !(43..=128).contains(&v.expose().len()))
    {
        return Err(TokenError::grant(
            "wrong_verifier",
            "code_verifier is not 43 to 128 characters that match the code_challenge.",
        ));
    }
    if request.jkt.is_some() && request.jkt != exchange.proof.as_ref().map(|proof| proof.jkt) {
        return Err(TokenError::grant(
            "wrong_key",
            "The code is bound to another key: send a DPoP proof from the dpop_jkt key.",
        ));
    }
    Ok(())
}
