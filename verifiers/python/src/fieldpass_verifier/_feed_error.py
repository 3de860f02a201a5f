"""Why a feed reader cannot go on, sorted by what the app should do about it."""

from typing import Literal

FeedErrorCode = Literal["token_refused", "bad_cursor", "hub_unavailable", "unexpected_answer"]


class FeedError(Exception):
    """The message is safe to log."""

    def __init__(self, code: FeedErrorCode, message: str) -> None:
        # With both as its arguments, a task queue can pickle it.
        super().__init__(code, message)
        self.code = code
        self._message = message

    def __str__(self) -> str:
        return self._message
