"""Who made a request, and what the hub lets them do."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from ._fields import Json, nested, optional_text, text, texts

Kind = Literal["person", "client", "api_token"]
Tier = Literal["public", "internal", "confidential", "secret"]
TIERS: tuple[Tier, ...] = get_args(Tier)


@dataclass(frozen=True, kw_only=True)
class Caller:
    kind: Kind
    sub: str
    email: str | None
    roles: tuple[str, ...]
    permissions: tuple[str, ...]
    plants: tuple[str, ...]
    tier: Tier
    device: str | None
    #: The thumbprint of the key that the token is bound to.
    bound_key: str | None
    claims: Json = field(repr=False, hash=False)


def read_caller(kind: Kind, claims: Json) -> Caller:
    return Caller(
        kind=kind,
        sub=text(claims, "sub"),
        email=text(claims, "email") if kind == "person" else None,
        roles=texts(claims, "roles"),
        permissions=texts(claims, "permissions"),
        plants=texts(claims, "plants"),
        tier=TIERS[TIERS.index(text(claims, "dataClassCap"))],
        device=optional_text(claims, "device"),
        bound_key=text(nested(claims, "cnf"), "jkt") if "cnf" in claims else None,
        claims=claims,
    )
