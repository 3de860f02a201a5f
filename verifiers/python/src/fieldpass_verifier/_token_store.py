"""Where a service token's successors are kept, and in what form."""

import json
import os
import re
from dataclasses import dataclass, field
from typing import Protocol, TypeGuard, runtime_checkable

from ._atomic_file import AtomicFile
from ._fields import Json


@runtime_checkable
class ServiceTokenStore(Protocol):
    """Keeps one secret text through restarts, for all of an app's processes."""

    def load(self) -> str | None:
        """None if nothing has been saved."""

    def save(self, text: str) -> None:
        """Replaces the text whole or not at all, and returns once that is durable."""


@dataclass(frozen=True)
class StoredToken:
    token: str = field(repr=False)
    #: The token that fetched it.
    previous: str | None = field(default=None, repr=False)
    #: In seconds, by the hub's clock. It says only which of two is the later, and is 0 for the app's first.
    expires_at: int = 0


def is_token(value: object) -> TypeGuard[str]:
    # The HTTP library would quote a bad header, token and all, in its own error.
    return isinstance(value, str) and re.fullmatch(r"[!-~]+", value) is not None


def read_entries(store: ServiceTokenStore) -> Json:
    """By the digest of the token that the app is configured with, so that a new one there starts afresh."""
    text = (store.load() or "").strip()
    try:
        entries = json.loads(text or "{}")
    except ValueError:
        entries = None
    if not isinstance(entries, dict):
        raise ValueError("it holds something that no verifier wrote")
    return entries


def read_stored_token(entry: object) -> StoredToken | None:
    match entry:
        case {"token": token, "expires_at": int(expires_at), **rest} if is_token(token):
            previous = rest.get("previous")
            return StoredToken(token, previous if is_token(previous) else None, expires_at)
    return None


def open_token_store(store: str | os.PathLike[str] | ServiceTokenStore | None) -> ServiceTokenStore | None:
    if store and isinstance(store, str | os.PathLike):
        return AtomicFile(store)
    if not isinstance(store, ServiceTokenStore | None):
        raise ValueError("service_token_store is a file's path, or has load and save")
    return store
