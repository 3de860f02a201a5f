"""Keeps made-up API tokens from spending the service token's allowance, which real callers need.

Tokens that this process has not seen the hub accept get only the start of each minute's allowance. The hub
reports what is left, so the bound holds for all of an app's processes together.
"""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ._clock import Clock
from ._hub import Hub
from ._refusal import hub_unavailable

log = logging.getLogger("fieldpass_verifier")

# Of the default 10,000 a minute, this keeps enough for a token of the highest tier.
_RESERVED_SHARE = 0.75
_WARN_EVERY = 60


class UnknownTokenLimiter:
    def __init__(self, hub: Hub, clock: Clock) -> None:
        self._hub = hub
        self._clock = clock
        self._lock = threading.Lock()
        self._asking = 0
        self._warned_at = -math.inf

    @contextmanager
    def admitted(self) -> Iterator[None]:
        with self._lock:
            self._must_have_room()
            self._asking += 1
        try:
            yield
        finally:
            with self._lock:
                self._asking -= 1

    def _must_have_room(self) -> None:
        allowance, now = self._hub.allowance, self._clock.elapsed()
        if allowance is None:
            return
        remaining = allowance.remaining if now < allowance.renews_at else allowance.limit
        if remaining - self._asking > allowance.limit * _RESERVED_SHARE:
            return
        if now - self._warned_at > _WARN_EVERY:
            self._warned_at = now
            log.warning("The service token's allowance is running down, so unfamiliar API tokens must wait")
        raise hub_unavailable(max(1, math.ceil(allowance.renews_at - now)))
