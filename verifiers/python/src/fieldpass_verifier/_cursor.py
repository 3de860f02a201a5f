"""Where a feed reader's cursor is kept, and in what form.

The saved text names its app and feed. The hub would take another feed's cursor for a sign of a restore.
"""

import json
import os
from typing import Protocol, runtime_checkable

from ._atomic_file import AtomicFile
from ._feed_error import FeedError

_VERSION = 1


@runtime_checkable
class CursorStore(Protocol):
    """Keeps one short text through restarts, for one reader."""

    def load(self) -> str | None:
        """None if nothing has been saved."""

    def save(self, text: str) -> None:
        """Replaces the text whole or not at all, and returns once that is durable."""


class SavedCursor:
    def __init__(self, store: str | os.PathLike[str] | CursorStore, app: str, feed: str) -> None:
        self._app, self._feed = app, feed
        self._place = "cursor_store"
        if store and isinstance(store, str | os.PathLike):
            self._place = os.path.abspath(store)
            store = AtomicFile(store)
        if not isinstance(store, CursorStore):
            raise ValueError("cursor_store is a file's path, or has load and save")
        self._store = store

    def load(self) -> str | None:
        try:
            text = self._store.load()
            if text is None:
                return None
            saved = json.loads(text)
        except (UnicodeDecodeError, json.JSONDecodeError):
            saved = None
        match saved:
            case {"version": version, "app": app, "feed": feed, "cursor": str(cursor)} if (
                version == _VERSION and cursor
            ):
                if (app, feed) != (self._app, self._feed):
                    raise self.fault(f"is for {app}/{feed}, not {self._app}/{self._feed}")
                return cursor
        raise self.fault("is corrupt")

    def save(self, cursor: str) -> None:
        self._store.save(
            json.dumps({"version": _VERSION, "app": self._app, "feed": self._feed, "cursor": cursor})
        )

    def fault(self, what: str) -> FeedError:
        advice = "Restore it, or remove it to read the feed from its start."
        return FeedError("bad_cursor", f"The cursor in {self._place} {what}. {advice}")
