"""Checks a JWT access token (RFC 9068) against the hub's keys and revocations."""

from ._caller import Caller, Kind, is_for, read_caller
from ._compact import FORM_PARAMETER
from ._feed_poller import FeedPoller
from ._fields import Json, number, text
from ._jws import Jwt
from ._refusal import invalid_token, token_expired
from ._revocations import Revocations

_ALGORITHMS = ("ES256", "RS256")
_TYPES = ("at+jwt", "application/at+jwt")
_LEEWAY = 30


def check_access_token(token: str, *, issuer: str, app: str, poller: FeedPoller, now: float) -> Caller:
    try:
        jwt = Jwt(token, _ALGORITHMS, FORM_PARAMETER)
        if text(jwt.header, "typ").lower() not in _TYPES:
            raise invalid_token("This is not an access token.")
        _check_addressing(jwt.claims, issuer, app)
        key = poller.keys.find(text(jwt.header, "kid"))
        if key is None:
            # Sign-ins outlive a key that is retired or withdrawn, so this must not sign anyone out.
            raise token_expired("The token's signing key is not in use. Refresh it.")
        if not jwt.is_signed_by(key):
            raise invalid_token("The token is not signed by the hub.")
        _check_standing(jwt.claims, poller.revocations, now)
        # After the feed is checked, so that a revoked token costs no call to the hub.
        claims = poller.compact_tokens.plain_claims(token, jwt.header, jwt.claims)
        caller = read_caller(_kind(claims), claims)
    except ValueError:
        raise invalid_token("The token is malformed, or its algorithm is not allowed.") from None
    return caller


def _check_addressing(claims: Json, issuer: str, app: str) -> None:
    if claims.get("iss") != issuer:
        raise invalid_token("The token is from another issuer.")
    if not is_for(claims, app):
        raise invalid_token("The token is for another app.")


def _kind(claims: Json) -> Kind:
    return "client" if text(claims, "sub") == text(claims, "client_id") else "person"


def _check_standing(claims: Json, revocations: Revocations, now: float) -> None:
    sid, ver, expires_at = text(claims, "sid"), number(claims, "ver"), number(claims, "exp")
    text(claims, "jti")
    number(claims, "iat")
    if revocations.has_ended(sid):
        raise invalid_token("This sign-in has ended. Sign in again.")
    if "nbf" in claims and now + _LEEWAY < number(claims, "nbf"):
        raise invalid_token("The token is not valid yet.")
    if now - _LEEWAY >= expires_at:
        raise token_expired("The token has expired. Refresh it.")
    if revocations.is_stale(sid, ver):
        raise token_expired("The token is out of date. Refresh it.")
