"""Where used proofs and last activity are remembered."""

import threading
from typing import Protocol

from ._clock import Clock

_SWEEP_EVERY = 60


class Store(Protocol):
    """Times by key, each kept for `seconds`. The processes of one app should share one."""

    def get(self, key: str) -> float | None: ...

    def set(self, key: str, value: float, seconds: int) -> None: ...

    def add(self, key: str, value: float, seconds: int) -> bool:
        """Sets the key only if it is absent, in one step, and says whether it did."""


class MemoryStore:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.RLock()
        self._entries: dict[str, tuple[float, float]] = {}
        self._swept_at = clock.elapsed()

    def get(self, key: str) -> float | None:
        value, until = self._entries.get(key, (None, 0.0))
        return value if self._clock.elapsed() < until else None

    def set(self, key: str, value: float, seconds: int) -> None:
        now = self._clock.elapsed()
        with self._lock:
            if now - self._swept_at >= _SWEEP_EVERY:
                self._entries = {name: entry for name, entry in self._entries.items() if now < entry[1]}
                self._swept_at = now
            self._entries[key] = (value, now + seconds)

    def add(self, key: str, value: float, seconds: int) -> bool:
        with self._lock:
            absent = self.get(key) is None
            if absent:
                self.set(key, value, seconds)
            return absent
