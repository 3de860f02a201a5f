"""Which sign-ins have ended, and which tokens are stale. One thread writes, and any may read."""

from dataclasses import dataclass
from datetime import datetime

from ._clock import Clock
from ._fields import Json, number, text

_SWEEP_EVERY = 60


@dataclass(frozen=True)
class _Stale:
    min_ver: float
    until: float


class Revocations:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._ended: dict[str, float] = {}
        self._stale: dict[str, _Stale] = {}
        # After a restore, the stale entries that were read again. They replace the rest once complete.
        self._reread: dict[str, _Stale] | None = None
        self._swept_at = clock.elapsed()

    def has_ended(self, sid: str) -> bool:
        return sid in self._ended

    def is_stale(self, sid: str, ver: float) -> bool:
        entry = self._stale.get(sid)
        return entry is not None and ver < entry.min_ver

    def record(self, item: Json) -> None:
        sid = text(item, "sid")
        until = datetime.fromisoformat(text(item, "expires_at")).timestamp()
        if text(item, "kind") == "ended":
            self._ended[sid] = max(until, self._ended.get(sid, until))
            return
        new = _Stale(number(item, "min_ver"), until)
        for entries in (self._stale, self._reread):
            if entries is not None:
                old = entries.get(sid, new)
                entries[sid] = _Stale(max(old.min_ver, new.min_ver), max(old.until, new.until))

    def start_again(self) -> None:
        """The hub was restored. What ended stays ended, but versions may have gone back."""
        self._reread = {}

    def caught_up(self) -> None:
        if self._reread is not None:
            self._stale, self._reread = self._reread, None
        if self._clock.elapsed() - self._swept_at >= _SWEEP_EVERY:
            now = self._clock.now()
            self._ended = {sid: until for sid, until in self._ended.items() if now < until}
            self._stale = {sid: entry for sid, entry in self._stale.items() if now < entry.until}
            self._swept_at = self._clock.elapsed()
