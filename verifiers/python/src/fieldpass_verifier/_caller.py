"""Who made a request, and what the hub lets them do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

from ._fields import Json, flag, nested, number, optional_text, optional_texts, text, texts

Kind = Literal["person", "client", "api_token"]
Tier = Literal["public", "internal", "confidential", "secret"]
TIERS: tuple[Tier, ...] = get_args(Tier)
#: A second factor at any time in this sign-in, or within 15 minutes. The values of `acr`.
Level = Literal["mfa", "step_up"]
LEVELS: tuple[Level, ...] = get_args(Level)


@dataclass(frozen=True, kw_only=True)
class Caller:
    kind: Kind
    sub: str
    #: The organisation that the token is for. An app that serves several must keep their records apart by it.
    org: str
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
    #: How a person proved who they are (RFC 8176). Empty if their provider did not say.
    amr: tuple[str, ...] = ()
    #: It may be `None` after a second factor at their provider, so check with a requirement's `level`.
    acr: Level | None = None
    #: When they last proved who they are, in seconds since 1970. The hub gives it only with `acr`.
    auth_time: int | None = None
    #: The thumbprint of the key that the token is bound to.
    bound_key: str | None
    claims: Json = field(repr=False, hash=False)
    #: To put on the reply: an API token's rate and expiry. Empty for other callers.
    reply_headers: Mapping[str, str] = field(default_factory=dict, hash=False)


def is_for(claims: Json, app: str) -> bool:
    audience = claims.get("aud")
    return app in audience if isinstance(audience, list) else audience == app


def read_caller(kind: Kind, claims: Json) -> Caller:
    sign_in = claims if kind == "person" else {}
    acr = optional_text(sign_in, "acr")
    return Caller(
        kind=kind,
        sub=text(claims, "sub"),
        org=text(claims, "org"),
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
        amr=optional_texts(sign_in, "amr"),
        # A level that a later hub adds counts for nothing here, but does not spoil the token.
        acr=next((level for level in LEVELS if level == acr), None),
        auth_time=int(number(sign_in, "auth_time")) if "auth_time" in sign_in else None,
        bound_key=text(nested(claims, "cnf"), "jkt") if "cnf" in claims else None,
        claims=claims,
    )
