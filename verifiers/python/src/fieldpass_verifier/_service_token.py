"""Holds the app's service token, and fetches the next one before it runs out.

Fetching leaves the old token only 48 hours, so the store is first shown to work. Within those hours the hub
gives the same successor to whoever asks. So processes need no lock, and a lost reply or a failed save is
mended by asking again. The hub's replies drive it all: a followed feed brings one every few seconds.
"""

import hashlib
import json
import logging
import math
import re
import threading
from collections.abc import Callable
from dataclasses import asdict
from typing import Literal

from ._clock import Clock
from ._token_store import ServiceTokenStore, StoredToken, read_entries, read_stored_token

log = logging.getLogger("fieldpass_verifier")

_DAY = 86_400
_ROTATE_UNDER = 30 * _DAY
_OVERLAP = 2 * _DAY
_LONGEST_PAUSE = 300

# The seconds that the hub says a token has left, or that it no longer takes it.
Standing = int | Literal["refused"]


class _StoreError(Exception):
    """The message is safe to log."""


class ServiceToken:
    def __init__(
        self,
        configured: str,
        store: ServiceTokenStore | None,
        fetch_next: Callable[[str], StoredToken],
        clock: Clock,
    ) -> None:
        self._entry = hashlib.sha256(configured.encode()).hexdigest()
        self._held = StoredToken(configured)
        self._store = store
        self._fetch_next = fetch_next
        self._clock = clock
        self._lock = threading.Lock()
        self._tending: threading.Thread | None = None
        self._tended_at = -math.inf
        self._failures = 0

    @property
    def current(self) -> str:
        return self._held.token

    def load(self) -> None:
        """Before the first call, since the configured token may be long dead."""
        if self._store is not None:
            try:
                self._reconcile(self._store)
            except _StoreError as error:
                log.warning("Could not load the service token: %s", error)

    def heard(self, token: str, standing: Standing) -> None:
        """Starts whatever is due, in a thread."""
        with self._lock:
            if token != self.current or self._tending:
                return
            rested = self._clock.elapsed() - self._tended_at
            if self._store is None:
                if standing != "refused" and _is_due(standing) and rested >= _DAY:
                    self._tended_at = self._clock.elapsed()
                    log.warning(
                        "The service token ends within %d days. "
                        "Replace it, or set service_token_store to have it rotated",
                        math.ceil(standing / _DAY),
                    )
                return
            pause = 2 ** (self._failures - 1) if _is_due(standing) or self._failures else math.inf
            if rested >= min(pause, _LONGEST_PAUSE):
                # Not a daemon, so that a process which is ending saves the token that it has fetched.
                name, args = "fieldpass-service-token", (self._store, standing)
                thread = threading.Thread(target=self._tend, args=args, name=name, daemon=False)
                thread.start()
                self._tending = thread

    def settle(self) -> None:
        """Waits for any rotation or save that is under way."""
        with self._lock:
            thread = self._tending
        if thread:
            thread.join()

    def recover(self, refused: str) -> bool:
        """Looks for a token to use in place of a refused one, and says whether another call is worth making.

        It is for a caller who would otherwise give up, so it skips the pause between tries.
        """
        if self._store is None:
            return False
        self.settle()
        if self.current == refused:
            try:
                self._renew(self._store, "refused")
            except _StoreError as error:
                log.warning("Could not look after the service token: %s", error)
        return True

    def _tend(self, store: ServiceTokenStore, standing: Standing) -> None:
        failures = 0
        try:
            if _is_due(standing):
                self._renew(store, standing)
            else:
                self._reconcile(store)
        except Exception as error:  # Whatever it was, there must be another try.
            failures = self._failures + 1
            log.warning("Could not look after the service token: %s", error)
        with self._lock:
            self._tending, self._tended_at, self._failures = None, self._clock.elapsed(), failures

    def _renew(self, store: ServiceTokenStore, standing: Standing) -> None:
        held = self._held
        try:
            self._reconcile(store, as_trial=standing != "refused")
        except _StoreError:
            # Any later, there is no time left to lose, and a successor in memory is better than none.
            if standing != "refused" and standing > _OVERLAP:
                raise
        # A hub that was restored from a backup may know only the token before. That fetches this one again.
        asker = held.previous if standing == "refused" else held.token
        if self.current == held.token and asker is not None:
            self._held = self._fetch_next(asker)
            self._reconcile(store)

    def _reconcile(self, store: ServiceTokenStore, *, as_trial: bool = False) -> None:
        """Leaves the later token both here and in the store. A trial saves even if the store has it."""
        try:
            entries = read_entries(store)
            kept, held = read_stored_token(entries.get(self._entry)), self._held
            if kept and kept.expires_at > held.expires_at:
                self._held = kept
            elif as_trial or (kept.expires_at if kept else 0) < held.expires_at:
                store.save(json.dumps({**entries, self._entry: asdict(held)}))
                saved = read_stored_token(read_entries(store).get(self._entry))
                if saved is None or saved.expires_at < held.expires_at:
                    raise ValueError("it did not keep what was saved")
        except Exception as error:  # An app's own store may raise anything, and may quote what it was given.
            why = re.sub(r"chub_svc_[\w-]+", "chub_svc_...", f"{type(error).__name__}: {error}")
            raise _StoreError(
                f"service_token_store failed, and must work for it to be rotated: {why}"
            ) from None


def _is_due(standing: Standing) -> bool:
    return standing == "refused" or standing < _ROTATE_UNDER
