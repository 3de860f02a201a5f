"""Hands an app each item of a feed at least once: fetches a page, calls the handler, saves the cursor."""

import inspect
import logging
import math
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic

from ._clock import Clock
from ._cursor import CursorStore, SavedCursor
from ._feed_error import FeedError
from ._feed_fetcher import FeedFetcher
from ._feed_items import Capture, CaptureEvent, Item, read_capture, read_event, read_page
from ._hub import Hub, HubError, HubSettings
from ._stopping import pause
from ._token_store import ServiceTokenStore, open_token_store

log = logging.getLogger("fieldpass_verifier")

# Under the 30 seconds after which many proxies drop a quiet request.
_WAIT = 25
_TIMEOUT = 30
_SHORTEST_EMPTY_POLL = 1.0


class FeedReader(ABC, Generic[Item]):
    """A handler may get an item again, so it must skip the ids that it has. Times are in seconds.

    Each call raises what the handler or the cursor store raises, or a `FeedError`. Setting `stop` ends it
    without an error. A handler that is running finishes first, and its cursor is saved.
    """

    _feed: ClassVar[str]

    def __init__(
        self,
        *,
        issuer: str,
        app: str,
        service_token: str,
        cursor_store: str | os.PathLike[str] | CursorStore,
        service_token_store: str | os.PathLike[str] | ServiceTokenStore | None = None,
        on_reset: Callable[[str], object] = log.warning,
        page_size: int = 100,
    ) -> None:
        if not app:
            raise ValueError("app is the app's id at the hub")
        if not (isinstance(page_size, int) and 1 <= page_size <= 1000):
            raise ValueError("page_size is from 1 to 1,000")
        if not callable(on_reset):
            raise ValueError("on_reset is a function")
        settings = HubSettings(issuer, app, service_token, _TIMEOUT, open_token_store(service_token_store))
        self._hub = Hub(settings, Clock())
        self._fetcher = FeedFetcher(self._hub, self._feed, page_size)
        self._saved = SavedCursor(cursor_store, app, self._feed)
        self._on_reset = on_reset
        self._reading = threading.Lock()

    def follow(
        self,
        handler: Callable[[list[Item]], object],
        *,
        stop: threading.Event | None = None,
        give_up_after: float = math.inf,
    ) -> None:
        """Reads the feed, and waits for more until it is stopped."""
        self._read(handler, _WAIT, stop or threading.Event(), give_up_after)

    def catch_up(
        self,
        handler: Callable[[list[Item]], object],
        *,
        stop: threading.Event | None = None,
        give_up_after: float = 60,
    ) -> None:
        """Reads to the end of the feed."""
        self._read(handler, 0, stop or threading.Event(), give_up_after)

    @abstractmethod
    def _page(self, body: bytes) -> tuple[list[Item], str]:
        """Gives the items and the next cursor."""

    def _read(
        self, handler: Callable[[list[Item]], object], wait: int, stop: threading.Event, give_up_after: float
    ) -> None:
        if not give_up_after >= 0:
            raise ValueError("give_up_after is 0 or more")
        if not self._reading.acquire(blocking=False):
            raise RuntimeError("This reader is already reading.")
        try:
            self._hub.service_token.load()
            self._read_pages(handler, wait, stop, give_up_after)
        finally:
            self._reading.release()
            # The process may be ended next, and a token that it has fetched must be saved first.
            self._hub.service_token.settle()
            self._hub.close()

    def _read_pages(
        self, handler: Callable[[list[Item]], object], wait: int, stop: threading.Event, give_up_after: float
    ) -> None:
        after = self._saved.load()
        while True:
            asked_at = time.monotonic()
            try:
                body = self._fetcher.fetch(after, wait, stop, give_up_after)
            except HubError as error:
                if error.code != "cursor_reset" or after is None:
                    raise self._feed_error(error) from None
                # The old cursor stays saved until a page replaces it, so after a crash the app is told again.
                _must_have_run(self._on_reset(error.detail))
                after = None
                continue
            if body is None:
                return

            items, cursor = self._page(body)
            # Only an empty page is the end, since the hub cuts a page of large captures short.
            is_at_end = not items
            if not is_at_end:
                _must_have_run(handler(items))
            if cursor != after:
                self._saved.save(cursor)
            after = cursor
            if is_at_end:
                if not wait:
                    return
                # A hub that is shutting down ends each wait at once, and must not be asked in a tight loop.
                pause(asked_at + _SHORTEST_EMPTY_POLL - time.monotonic(), stop)

    def _feed_error(self, error: HubError) -> FeedError:
        if error.code == "invalid_cursor":
            return self._saved.fault("is not one that the hub gave")
        return FeedError("token_refused" if error.status in (401, 403) else "unexpected_answer", str(error))


class CaptureReader(FeedReader[Capture]):
    """Reads the app's delivered captures."""

    _feed = "captures"

    def _page(self, body: bytes) -> tuple[list[Capture], str]:
        return read_page(body, read_capture)


class CaptureEventReader(FeedReader[CaptureEvent]):
    """Reads what happens to the app's captures after their delivery."""

    _feed = "capture-events"

    def _page(self, body: bytes) -> tuple[list[CaptureEvent], str]:
        return read_page(body, read_event)


def _must_have_run(result: object) -> None:
    # An async function returns before it has done anything, so the cursor would pass items that nobody saw.
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("A feed reader cannot call an async function.")
