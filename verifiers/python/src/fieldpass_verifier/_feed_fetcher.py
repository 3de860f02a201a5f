"""Fetches one page of an app's feed, and tries again after any fault that may pass."""

import logging
import random
import threading
import time
from functools import partial

from ._feed_error import FeedError
from ._hub import Hub, HubError
from ._stopping import pause, unless_stopped

log = logging.getLogger("fieldpass_verifier")

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 30.0
_LONGEST_RETRY_AFTER = 3600


class FeedFetcher:
    def __init__(self, hub: Hub, feed: str, limit: int) -> None:
        self._hub = hub
        self._feed = feed
        self._limit = limit

    def fetch(
        self, after: str | None, wait: int, stop: threading.Event, give_up_after: float
    ) -> bytes | None:
        """Gives None once it is stopped. A fault that will not pass is raised as the `HubError`."""
        failures, deadline = 0, 0.0
        while not stop.is_set():
            try:
                # After a failure it asks for an answer at once, to learn that the outage is over.
                return unless_stopped(partial(self._ask, after, 0 if failures else wait), stop)
            except HubError as error:
                if not _may_pass(error):
                    raise
                if not failures:
                    deadline = time.monotonic() + give_up_after
                left = deadline - time.monotonic()
                asked_for = min(error.retry_after, _LONGEST_RETRY_AFTER)
                if asked_for >= left:
                    raise FeedError("hub_unavailable", str(error)) from None
                ceiling = min(_LONGEST_PAUSE, _FIRST_PAUSE * 2 ** min(failures, 10))
                failures += 1
                if failures.bit_count() == 1:  # The 1st, 2nd, 4th and so on, to spare the log.
                    log.warning("Could not read the hub's %s: %s", self._feed, error)
                pause(min(left, asked_for + random.uniform(ceiling / 2, ceiling)), stop)
        return None

    def _ask(self, after: str | None, wait: int) -> bytes:
        token = self._hub.service_token.current
        try:
            return self._hub.feed_page(self._feed, after, self._limit, wait)
        except HubError as error:
            # Another process may have rotated the token, or a restored hub may know only the one before.
            if error.status != 401 or not self._hub.service_token.recover(token):
                raise
        return self._hub.feed_page(self._feed, after, self._limit, wait)


def _may_pass(error: HubError) -> bool:
    return error.status in (0, 408, 429) or error.status >= 500
