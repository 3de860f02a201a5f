"""Follows the hub's revocation feed in a thread, and knows whether what it holds can be trusted."""

import logging
import math
import random
import threading
import time

from ._api_token import ApiTokens
from ._clock import Clock
from ._compact import CompactTokens
from ._fields import Json, text, texts
from ._hub import Hub, HubError, HubSettings
from ._jws import MALFORMED
from ._keys import Keys
from ._revocations import Revocations

log = logging.getLogger("fieldpass_verifier")

_PAGE = 1000
_LONGEST_POLL = 25
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 5.0
_LONGEST_RETRY_AFTER = 30


class FeedPoller:
    """One process's link to the hub. Its thread, locks and connections are of no use after a fork."""

    def __init__(self, settings: HubSettings, max_silence: float, clock: Clock) -> None:
        self.hub = Hub(settings, clock)
        self.keys = Keys(self.hub, clock)
        self.api_tokens = ApiTokens(settings.app, self.hub, clock)
        self.compact_tokens = CompactTokens(self.hub)
        self.revocations = Revocations(clock)
        self._clock = clock
        self._max_silence = max_silence
        self._poll = max(1, min(_LONGEST_POLL, int(max_silence / 3)))
        self._cursor: str | None = None
        self._heard_at = -math.inf
        self._first_read = threading.Event()
        self._patience_ends = time.monotonic() + settings.timeout
        self._stopped = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="fieldpass-revocations", daemon=True).start()

    def stop(self) -> None:
        """Does not wait: the thread ends when its poll does."""
        self._stopped.set()

    def is_current(self) -> bool:
        # Only the first requests wait, so that a hub that is down ties up no workers.
        self._first_read.wait(max(0.0, self._patience_ends - time.monotonic()))
        return not self._stopped.is_set() and self._clock.elapsed() - self._heard_at < self._max_silence

    def _run(self) -> None:
        self.hub.service_token.load()
        caught_up, failures = False, 0
        while not self._stopped.is_set():
            try:
                caught_up = self._read(self._poll if caught_up else 0)
            except Exception as error:  # Nothing may end this thread: the app would never recover.
                caught_up, failures = False, failures + 1
                self._back_off(error, failures)
            else:
                if failures:
                    log.info("The hub's revocation feed answers again")
                failures = 0
        self.hub.close()

    def _read(self, wait: int) -> bool:
        """Reads one page, and says whether it was the last."""
        asked_at = self._clock.elapsed()
        try:
            page = self.hub.revocations(self._cursor, _PAGE, wait)
        except HubError as error:
            if self._cursor is None or error.code not in ("cursor_reset", "invalid_cursor"):
                raise
            log.warning("The hub was restored, so its revocations are read again")
            self._cursor = None
            self.revocations.start_again()
            return False
        # An answer that lay in a buffer while this process was paused is no news of the present.
        answered_at = min(self._clock.elapsed(), asked_at + wait)
        count = self._apply(page)
        if count >= _PAGE:
            return False
        self.revocations.caught_up()
        self._heard_at = answered_at
        self._first_read.set()
        if wait and not count and answered_at - asked_at < _FIRST_PAUSE:
            # Something that does not hold the poll, such as a hub that is stopping, is not to be hammered.
            self._stopped.wait(_FIRST_PAUSE)
        return True

    def _apply(self, page: Json) -> int:
        try:
            items, cursor, key_ids = page["items"], text(page, "next_cursor"), texts(page, "key_ids")
            for item in items:
                self.revocations.record(item)
        except MALFORMED:
            raise HubError("the feed's page is malformed") from None
        self._cursor = cursor
        self.keys.follow(frozenset(key_ids))
        return len(items)

    def _back_off(self, error: Exception, failures: int) -> None:
        expected = isinstance(error, HubError)
        if failures.bit_count() == 1:  # The 1st, 2nd, 4th and so on: a long outage does not fill the log.
            log.warning("Could not read the hub's revocations: %s", error, exc_info=not expected)
        asked_for = min(error.retry_after, _LONGEST_RETRY_AFTER) if isinstance(error, HubError) else 0
        pause = min(_LONGEST_PAUSE, _FIRST_PAUSE * 2 ** min(failures - 1, 10))
        self._stopped.wait(asked_for + random.uniform(pause / 2, pause))
