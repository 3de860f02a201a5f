"""Who made a request, and what the hub lets them do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

from ._fields import Json, flag, nested, optional_text, optional_texts, text, texts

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
    #: The places that their grants name. `roles` and `permissions` are those of all places together.
    plants: tuple[str, ...]
    projects: tuple[str, ...] = ()
    countries: tuple[str, ...] = ()
    #: The app's modules that they have a role in.
    modules: tuple[str, ...] = ()
    #: One of their roles is emergency access.
    emergency: bool = False
    tier: Tier
    device: str | None
    #: The thumbprint of the key that the token is bound to.
    bound_key: str | None
    claims: Json = field(repr=False, hash=False)
    #: To put on the reply: an API token's rate and expiry. Empty for other callers.
    reply_headers: Mapping[str, str] = field(default_factory=dict, hash=False)


def is_for(claims: Json, app: str) -> bool:
    audience = claims.get("aud")
    return app in audience if isinstance(audience, list) else audience == app


def read_caller(kind: Kind, claims: Json) -> Caller:
    return Caller(
        kind=kind,
        sub=text(claims, "sub"),
        email=text(claims, "email") if kind == "person" else None,
        roles=texts(claims, "roles"),
        permissions=texts(claims, "permissions"),
        plants=texts(claims, "plants"),
        projects=optional_texts(claims, "projects"),
        countries=optional_texts(claims, "countries"),
        modules=optional_texts(claims, "modules"),
        emergency=flag(claims, "emergency"),
        tier=TIERS[TIERS.index(text(claims, "dataClassCap"))],
        device=optional_text(claims, "device"),
        bound_key=text(nested(claims, "cnf"), "jkt") if "cnf" in claims else None,
        claims=claims,
    )
