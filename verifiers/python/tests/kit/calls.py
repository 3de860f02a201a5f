"""Requests as a verifier sees them."""

import base64
import hashlib
import json
import secrets
import time

from joserfc import jwt

from kit.waiting import refusal_of

URL = "https://app.example.com/reports"


def send(verifier, token, *proofs, scheme=None, method="GET", url=URL, **options):
    authorization = f"{scheme or ('DPoP' if proofs else 'Bearer')} {token}"
    return verifier.verify_request(
        method=method, url=url, authorization=authorization, proofs=proofs, **options
    )


def refusal(*args, **kwargs):
    return refusal_of(send, *args, **kwargs)


def outcome(*args, **kwargs):
    refused = refusal(*args, **kwargs)
    return "accepted" if refused is None else refused.code


def encode(value):
    data = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def part(token, index):
    return json.loads(base64.urlsafe_b64decode(token.split(".")[index] + "=="))


def present(fields):
    return {name: value for name, value in fields.items() if value is not None}


def proof(key, token="", header=None, **claims):
    """A good proof, but for what is given. None leaves a field out."""
    header = present({"typ": "dpop+jwt", "alg": "ES256", "jwk": key.as_dict(), **(header or {})})
    ath = encode(hashlib.sha256(token.encode()).digest()) if token else None
    good = {"jti": secrets.token_urlsafe(), "htm": "GET", "htu": URL, "iat": int(time.time()), "ath": ath}
    return jwt.encode(header, present(good | claims), key, algorithms=[header["alg"]], default_type=None)
