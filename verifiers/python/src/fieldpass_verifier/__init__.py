"""Checks a Fieldpass hub's tokens, and reads its captures.

The modules `django` and `drf` fit the checks to those frameworks.
"""

from ._caller import Caller, Level, Tier
from ._clock import Clock
from ._cursor import CursorStore
from ._decision import Decision
from ._feed_error import FeedError
from ._feed_items import Attachment, Capture, CaptureEvent
from ._feed_reader import CaptureEventReader, CaptureReader
from ._refusal import Refusal
from ._requirement import Requirement
from ._store import Store
from ._token_store import ServiceTokenStore
from ._verifier import Verifier

__all__ = [
    "Attachment",
    "Caller",
    "Capture",
    "CaptureEvent",
    "CaptureEventReader",
    "CaptureReader",
    "Clock",
    "CursorStore",
    "Decision",
    "FeedError",
    "Level",
    "Refusal",
    "Requirement",
    "ServiceTokenStore",
    "Store",
    "Tier",
    "Verifier",
]
