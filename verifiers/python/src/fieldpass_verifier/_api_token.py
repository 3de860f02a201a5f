"""Checks an opaque API token. The hub judges and counts each use, and no verdict is kept."""

import hashlib
import logging
import re
from contextlib import nullcontext
from dataclasses import replace

from ._caller import Caller, is_for, read_caller
from ._clock import Clock
from ._fields import Json, nested, number
from ._hub import Hub, HubError
from ._refusal import hub_unavailable, invalid_token, rate_limited
from ._unknown_tokens import UnknownTokenLimiter

log = logging.getLogger("fieldpass_verifier")

PREFIX = "chub_api_"
_SHAPE = re.compile(PREFIX + r"[A-Za-z0-9_-]{43}")


class ApiTokens:
    def __init__(self, app: str, hub: Hub, clock: Clock) -> None:
        self._app = app
        self._hub = hub
        self._unknown_tokens = UnknownTokenLimiter(hub, clock)
        # Digests of the tokens that the hub knew when last asked. It decides only who may ask during a flood.
        self._familiar: set[bytes] = set()

    def check(self, token: str) -> Caller:
        if not _SHAPE.fullmatch(token):
            raise invalid_token("The API token is malformed.")
        digest = hashlib.sha256(token.encode()).digest()
        try:
            with nullcontext() if digest in self._familiar else self._unknown_tokens.admitted():
                answer = self._hub.validate(token)
            if "retry_after" in answer:
                self._familiar.add(digest)
                raise rate_limited(int(number(answer, "retry_after")), _headers(answer))
            is_live = answer.get("active") is True and answer.get("token_type") == "api_token"
            if is_live and is_for(answer, self._app):
                self._familiar.add(digest)
                return replace(read_caller("api_token", answer), reply_headers=_headers(answer))
        except (HubError, ValueError) as error:
            log.warning("Could not check an API token: %s", error)
            raise hub_unavailable(error.retry_after if isinstance(error, HubError) else 0) from None
        self._familiar.discard(digest)
        raise invalid_token("The API token is unknown, expired, suspended or revoked.")


def _headers(answer: Json) -> dict[str, str]:
    rate = nested(answer, "rate_limit") if answer.get("rate_limit") else {}
    figures = {
        "X-RateLimit-Limit": rate.get("limit"),
        "X-RateLimit-Remaining": rate.get("remaining"),
        "X-RateLimit-Reset": rate.get("reset"),
        "X-Token-Expires-In": answer.get("expires_in"),
    }
    return {name: str(value) for name, value in figures.items() if isinstance(value, int)}
