"""What a route asks of its caller."""

from collections.abc import Collection
from dataclasses import dataclass

from ._caller import TIERS, Caller, Tier
from ._fields import nested, texts
from ._refusal import Missing, Refusal


@dataclass(frozen=True, kw_only=True)
class Requirement:
    """Any of `roles`, all of `permissions`, a grant at `plant`, and data up to `tier`.

    Unless it names a permission, only a person meets it.
    """

    roles: Collection[str] | None = None
    permissions: Collection[str] = ()
    plant: str | None = None
    tier: Tier | None = None

    def __post_init__(self) -> None:
        if isinstance(self.roles, str) or isinstance(self.permissions, str):
            raise TypeError("roles and permissions are lists of names")
        if self.roles is not None and not self.roles:
            raise ValueError("roles names at least one role, or is left out")
        if self.tier is not None and self.tier not in TIERS:
            raise ValueError(f"tier is one of {', '.join(TIERS)}")

    def check(self, caller: Caller) -> None:
        """Raises a `Refusal` that says all that the caller lacks."""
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
            scheme="DPoP" if caller.bound_key else "Bearer",
            missing=missing,
        )

    def _held(self, caller: Caller) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """An admin at one plant may be only a member at another. The hub lists where they hold less."""
        if self.plant is None or self.plant not in caller.claims.get("atPlant", ()):
            return caller.roles, caller.permissions
        there = nested(nested(caller.claims, "atPlant"), self.plant)
        return texts(there, "roles"), texts(there, "permissions")

    def _missing(self, caller: Caller) -> Missing:
        missing: Missing = {}
        roles, permissions = self._held(caller)
        if self.roles and set(self.roles).isdisjoint(roles):
            missing["roles"] = list(self.roles)
        if lacking := [name for name in self.permissions if name not in permissions]:
            missing["permissions"] = lacking
        if self.plant is not None and self.plant not in caller.plants:
            missing["plant"] = self.plant
        if self.tier is not None and TIERS.index(caller.tier) < TIERS.index(self.tier):
            missing["tier"] = self.tier
        return missing
