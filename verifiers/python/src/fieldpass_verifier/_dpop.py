"""Checks a DPoP proof (RFC 9449 section 4.3)."""

import base64
import hashlib
from collections.abc import Sequence
from urllib.parse import unquote, urlsplit

from joserfc.jwk import ECKey

from ._fields import nested, number, text
from ._jws import MALFORMED, Jwt
from ._refusal import invalid_proof, invalid_token
from ._store import Store

_WINDOW = 300
_PORTS = {"http": 80, "https": 443}


def check_proof(
    proofs: Sequence[str], *, method: str, url: str, token: str, bound_key: str, store: Store, now: float
) -> None:
    # WSGI joins repeated headers with a comma.
    if len(proofs) != 1 or "," in proofs[0]:
        raise invalid_proof("Send exactly one DPoP header.")
    try:
        proof = Jwt(proofs[0], ["ES256"])
        key = _signer(proof)
        claims = proof.claims
        if text(claims, "htm") != method or _resource(text(claims, "htu")) != _resource(url):
            raise invalid_proof("The proof is for another method or URL.")
        if abs(now - number(claims, "iat")) > _WINDOW:
            raise invalid_proof("The proof is too old, or dated in the future.")
        if text(claims, "ath") != _digest(token):
            raise invalid_proof("The proof is for another token.")
        # Hashed, since a store may limit its keys and the caller chooses the jti.
        used = "proof:" + _digest(f"{bound_key}:{text(claims, 'jti')}")
        thumbprint = key.thumbprint()
    except MALFORMED:
        raise invalid_proof("The proof is malformed, or its algorithm is not allowed.") from None
    if thumbprint != bound_key:
        raise invalid_token("The token is bound to another key.")
    # A proof that is dated ahead stays in time for two windows.
    if not store.add(used, now, 2 * _WINDOW + 1):
        raise invalid_proof("The proof was used before.")


def _signer(proof: Jwt) -> ECKey:
    if text(proof.header, "typ").lower() not in ("dpop+jwt", "application/dpop+jwt"):
        raise invalid_proof("This is not a DPoP proof.")
    jwk = nested(proof.header, "jwk")
    if "d" in jwk or jwk.get("kty") != "EC":
        raise invalid_proof("The proof must carry a public P-256 key.")
    key = ECKey.import_key(dict(jwk))
    if not proof.is_signed_by(key):
        raise invalid_proof("The proof is not signed by its key.")
    return key


def _resource(url: str) -> tuple[object, ...]:
    """What is compared: no query or fragment, and none of the spellings that RFC 3986 makes equal."""
    parts = urlsplit(url)
    port = _PORTS[parts.scheme] if parts.port is None else parts.port
    return parts.scheme, parts.username, parts.hostname, port, unquote(parts.path) or "/"


def _digest(value: str) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(value.encode()).digest()).rstrip(b"=").decode()
