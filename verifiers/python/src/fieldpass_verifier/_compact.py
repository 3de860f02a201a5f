"""Reads the two compact forms that the hub gives a token which would be longer than 8 KiB."""

import base64
import functools
import json
import logging
import zlib
from typing import Any

from ._fields import Json, nested, optional_texts, text
from ._hub import Hub, HubError
from ._refusal import hub_unavailable, token_expired

log = logging.getLogger("fieldpass_verifier")

#: The critical header parameter that names the form.
FORM_PARAMETER = "accessForm"

#: For each kind of place: the claim that lists them, and the claim that says where a caller holds less.
_PLACE_CLAIMS = {"plants": "atPlant", "projects": "atProject", "countries": "atCountry"}
_MAX_UNPACKED_BYTES = 16 << 20
_MAX_REMEMBERED = 1000


class CompactTokens:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        # What a token stands for never changes, so the hub is asked once. A failure is not remembered.
        self._look_up = functools.lru_cache(_MAX_REMEMBERED)(self._ask)

    def plain_claims(self, token: str, header: Json, claims: Json) -> Json:
        """The claims as a plain token would have them. Call it only once the signature is checked."""
        form = header.get(FORM_PARAMETER)
        if form is None:
            return claims
        if form == "packed":
            return _unpack(claims)
        if form != "reference":
            raise ValueError("a form that this verifier does not know")
        access = self._look_up(token)
        if access is None:
            # The hub may know of a change that the feed has yet to bring. A refresh finds out which.
            raise token_expired("The token is out of date. Refresh it.")
        return _unpack({**claims, "access": access})

    def _ask(self, token: str) -> str | None:
        """The token's packed access, or `None` if the hub refuses the token."""
        try:
            answer = self._hub.validate(token, packed=True)
            return text(answer, "access") if answer.get("active") is True else None
        except (HubError, ValueError) as error:
            log.warning("Could not look up a token's access: %s", error)
            raise hub_unavailable(error.retry_after if isinstance(error, HubError) else 0) from None


def _unpack(claims: Json) -> Json:
    content = _inflate(text(claims, "access"))
    groups = content.get("places")
    if not isinstance(groups, list) or not all(isinstance(group, dict) for group in groups):
        raise ValueError("places must be a list of objects")
    plain: dict[str, Any] = {**nested(content, "claims"), **claims, "plants": []}
    del plain["access"]
    for named, narrower in _PLACE_CLAIMS.items():
        group_of = {place: group for group in groups for place in optional_texts(nested(group, "ids"), named)}
        if group_of:
            plain[named] = sorted(group_of)
        if holding_less := {place: group["holds"] for place, group in group_of.items() if "holds" in group}:
            plain[narrower] = holding_less
    return plain


def _inflate(access: str) -> Json:
    raw_deflate = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        content = json.loads(
            raw_deflate.decompress(base64.urlsafe_b64decode(access + "=="), _MAX_UNPACKED_BYTES)
        )
    except zlib.error:
        raise ValueError("access is not compressed") from None
    if not isinstance(content, dict):
        raise ValueError("access must hold an object")
    return content
