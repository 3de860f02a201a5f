"""Checks an opaque API token, by asking the hub each time."""

import logging

from ._access_token import is_for
from ._caller import Caller, read_caller
from ._hub import Hub, HubError
from ._refusal import hub_unavailable, invalid_token

log = logging.getLogger("fieldpass_verifier")

PREFIX = "chub_api_"
_MAX_LENGTH = 256


def check_api_token(token: str, *, app: str, hub: Hub) -> Caller:
    if len(token) > _MAX_LENGTH or not token.isascii():
        raise invalid_token("The API token is malformed.")
    try:
        answer = hub.validate(token)
        if answer.get("active") is True and answer.get("token_type") == "api_token" and is_for(answer, app):
            return read_caller("api_token", answer)
    except (HubError, ValueError) as error:
        log.warning("Could not check an API token: %s", error)
        raise hub_unavailable() from None
    raise invalid_token("The API token is unknown, expired or revoked.")
