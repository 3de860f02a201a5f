"""Checks a Fieldpass hub's tokens. The modules `django` and `drf` fit it to those frameworks."""

from ._caller import Caller, Level, Tier
from ._clock import Clock
from ._decision import Decision
from ._refusal import Refusal
from ._requirement import Requirement
from ._store import Store
from ._token_store import ServiceTokenStore
from ._verifier import Verifier

__all__ = [
    "Caller",
    "Clock",
    "Decision",
    "Level",
    "Refusal",
    "Requirement",
    "ServiceTokenStore",
    "Store",
    "Tier",
    "Verifier",
]
