"""What a route asks of its caller."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from ._caller import LEVELS, TIERS, Caller, Level, Tier
from ._fields import nested, texts
from ._refusal import Missing, Refusal, Scheme


class _Held(NamedTuple):
    roles: tuple[str, ...]
    permissions: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Requirement:
    """Any of `roles`, all of `permissions`, a grant at `plant`, and data up to `tier`.

    `project` and `country` are as `plant`: the roles and permissions must be held at each that is given.
    Unless it names a permission, only a person meets it.

    `level` asks for a second factor, which only a person has: `mfa` at any time in this sign-in, `step_up`
    within 15 minutes.
    """

    roles: Collection[str] | None = None
    permissions: Collection[str] = ()
    plant: str | None = None
    project: str | None = None
    country: str | None = None
    tier: Tier | None = None
    level: Level | None = None

    def __post_init__(self) -> None:
        if isinstance(self.roles, str) or isinstance(self.permissions, str):
            raise TypeError("roles and permissions are lists of names")
        if self.roles is not None and not self.roles:
            raise ValueError("roles names at least one role, or is left out")
        if self.tier is not None and self.tier not in TIERS:
            raise ValueError(f"tier is one of {', '.join(TIERS)}")
        if self.level is not None and self.level not in LEVELS:
            raise ValueError(f"level is one of {', '.join(LEVELS)}")

    def check(self, caller: Caller) -> None:
        """Raises a `Refusal` that says all the access that the caller lacks, or else the level."""
        scheme: Scheme = "DPoP" if caller.bound_key else "Bearer"
        self._check_access(caller, scheme)
        # Last, so that nobody is sent for a second factor only to be refused afterwards.
        if self.level is not None and not _reaches(caller, self.level):
            raise Refusal(
                "step_up_required",
                f"This needs a sign-in with a {'recent ' if self.level == 'step_up' else ''}second factor.",
                error="insufficient_user_authentication",
                scheme=scheme,
                missing={"level": self.level},
                headers=caller.reply_headers,
            )

    def _check_access(self, caller: Caller, scheme: Scheme) -> None:
        missing = self._missing(caller)
        if caller.kind != "person" and not self.permissions:
            detail = "This is for people only."
        elif missing:
            detail = "You do not have the access that this needs."
        else:
            return
        raise Refusal(
            "insufficient_permissions",
            detail,
            error="insufficient_scope",
            scheme=scheme,
            missing=missing,
            headers=caller.reply_headers,
        )

    def _missing(self, caller: Caller) -> Missing:
        missing: Missing = {}
        holdings = [_Held(caller.roles, caller.permissions)]
        for kind, place, named, claim in [
            ("plant", self.plant, caller.plants, "atPlant"),
            ("project", self.project, caller.projects, "atProject"),
            ("country", self.country, caller.countries, "atCountry"),
        ]:
            if place is None:
                continue
            if place in named:
                holdings.append(_held_at(caller, claim, place))
            else:
                missing[kind] = place
        if self.roles and any(set(self.roles).isdisjoint(held.roles) for held in holdings):
            missing["roles"] = list(self.roles)
        if lacking := [
            name for name in self.permissions if any(name not in held.permissions for held in holdings)
        ]:
            missing["permissions"] = lacking
        if self.tier is not None and TIERS.index(caller.tier) < TIERS.index(self.tier):
            missing["tier"] = self.tier
        return missing


def _reaches(caller: Caller, level: Level) -> bool:
    """The hub ends a `step_up` token with its 15 minutes, so there is no age to check here."""
    return caller.acr == "step_up" or (level == "mfa" and (caller.acr == "mfa" or "mfa" in caller.amr))


def _held_at(caller: Caller, claim: str, place: str) -> _Held:
    """An admin at one plant may be only a member at another, and a project's role counts at no plant.

    The hub lists the places where they hold less.
    """
    try:
        if claim not in caller.claims or place not in nested(caller.claims, claim):
            return _Held(caller.roles, caller.permissions)
        there = nested(caller.claims[claim], place)
        return _Held(texts(there, "roles"), texts(there, "permissions"))
    except ValueError:
        return _Held((), ())
