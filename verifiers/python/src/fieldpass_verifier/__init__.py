"""Checks a Fieldpass hub's tokens. The modules `django` and `drf` fit it to those frameworks."""

from ._caller import Caller, Tier
from ._clock import Clock
from ._refusal import Refusal
from ._requirement import Requirement
from ._store import Store
from ._verifier import Verifier

__all__ = ["Caller", "Clock", "Refusal", "Requirement", "Store", "Tier", "Verifier"]
