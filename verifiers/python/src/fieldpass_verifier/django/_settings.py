"""Makes the project's one verifier from its settings."""

import threading

from django.conf import settings
from django.core.cache import caches
from django.core.cache.backends.dummy import DummyCache
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.dispatch import receiver

from .._verifier import Verifier

_lock = threading.Lock()
_verifier: Verifier | None = None


class CacheStore:
    """A `Store` in one of Django's caches. Each thread has its own connection, so none is kept here."""

    def __init__(self, alias: str) -> None:
        if alias not in caches.settings or isinstance(caches[alias], DummyCache):
            raise ValueError(f"CACHE is {alias!r}, which is not a cache that keeps anything")
        self._alias = alias

    def get(self, key: str) -> float | None:
        value: float | None = caches[self._alias].get(f"fieldpass:{key}")
        return value

    def set(self, key: str, value: float, seconds: int) -> None:
        caches[self._alias].set(f"fieldpass:{key}", value, seconds)

    def add(self, key: str, value: float, seconds: int) -> bool:
        return caches[self._alias].add(f"fieldpass:{key}", value, seconds)


def get_verifier() -> Verifier:
    """Making it starts nothing, so a management command never contacts the hub."""
    global _verifier
    with _lock:
        if _verifier is None:
            _verifier = _from_settings()
        return _verifier


def _from_settings() -> Verifier:
    options = {name.lower(): value for name, value in getattr(settings, "FIELDPASS", {}).items()}
    try:
        if alias := options.pop("cache", None):
            options["store"] = CacheStore(alias)
        return Verifier(**options)
    except (TypeError, ValueError) as error:
        raise ImproperlyConfigured(f"settings.FIELDPASS: {error}") from None


@receiver(setting_changed)
def _follow_overridden_settings(setting: str, **_: object) -> None:
    global _verifier
    with _lock:
        if setting == "FIELDPASS" and _verifier is not None:
            _verifier.close()
            _verifier = None
