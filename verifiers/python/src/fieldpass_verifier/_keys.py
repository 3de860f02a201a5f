"""The hub's signing keys, kept in step with the list in its feed."""

import logging
import math
import threading

from joserfc.jwk import ECKey, RSAKey

from ._clock import Clock
from ._fields import Json, text
from ._hub import Hub, HubError
from ._jws import MALFORMED, PublicKey
from ._refusal import hub_unavailable

log = logging.getLogger("fieldpass_verifier")

_REFETCH_EVERY = 10


class Keys:
    def __init__(self, hub: Hub, clock: Clock) -> None:
        self._hub = hub
        self._clock = clock
        # Two locks, so that a slow fetch never delays the withdrawal of a key.
        self._fetching = threading.Lock()
        self._changing = threading.Lock()
        # None stands for a key of a kind that is of no use here.
        self._keys: dict[str, PublicKey | None] = {}
        self._listed: frozenset[str] = frozenset()
        self._asked_at = -math.inf
        self._failed = False

    def find(self, kid: str) -> PublicKey | None:
        """Anyone can send an unknown `kid`, so all of them together cost one fetch every few seconds."""
        if key := self._keys.get(kid):
            return key
        with self._fetching:
            if kid not in self._keys and self._clock.elapsed() - self._asked_at >= _REFETCH_EVERY:
                try:
                    self._fetch()
                except HubError as error:
                    log.warning("Could not fetch the hub's keys: %s", error)
                self._asked_at = self._clock.elapsed()
            if kid not in self._keys and (self._failed or kid in self._listed):
                raise hub_unavailable()
            return self._keys.get(kid)

    def follow(self, listed: frozenset[str]) -> None:
        """Drops the keys that are not listed, then fetches those that are new."""
        with self._changing:
            self._listed = listed
            self._keys = {kid: key for kid, key in self._keys.items() if kid in listed}
        if not listed <= self._keys.keys():
            with self._fetching:
                self._fetch()

    def _fetch(self) -> None:
        listed = self._listed
        self._failed = True
        keys = _read(self._hub.keys())
        self._failed = False
        with self._changing:
            # A key may have been withdrawn while the answer was on its way.
            if self._listed != listed:
                keys = {kid: key for kid, key in keys.items() if kid in self._listed}
            self._keys = keys


def _read(key_set: Json) -> dict[str, PublicKey | None]:
    try:
        return {text(jwk, "kid"): _import(jwk) for jwk in key_set["keys"]}
    except MALFORMED:
        raise HubError("the hub's key set is malformed") from None


def _import(jwk: Json) -> PublicKey | None:
    if jwk.get("kty") == "RSA":
        return RSAKey.import_key(dict(jwk))
    if jwk.get("kty") == "EC" and jwk.get("crv") == "P-256":
        return ECKey.import_key(dict(jwk))
    return None
