"""Takes a request's credentials through each check in turn."""

import os
from collections.abc import Mapping, Sequence
from urllib.parse import urlsplit

from . import _api_token, _decision, _idle
from ._access_token import check_access_token
from ._caller import Caller
from ._clock import Clock
from ._decision import Decision
from ._dpop import check_proof
from ._feed_poller import FeedPoller
from ._hub import HubSettings
from ._refusal import Refusal, hub_unavailable, invalid_token
from ._requirement import Requirement
from ._store import MemoryStore, Store
from ._token_store import ServiceTokenStore, open_token_store

_ANY_PERSON = Requirement()
_LEAST_SILENCE = 3


class Verifier:
    """Checks one app's tokens. Make one, and share it between threads. Times are in seconds."""

    def __init__(
        self,
        *,
        issuer: str,
        app: str,
        service_token: str,
        service_token_store: str | os.PathLike[str] | ServiceTokenStore | None = None,
        public_url: str | None = None,
        idle_timeout: bool | float = False,
        max_silence: float = 300,
        timeout: float = 5,
        store: Store | None = None,
        clock: Clock | None = None,
    ) -> None:
        if not app:
            raise ValueError("app is the app's id at the hub")
        if public_url is not None and not public_url.startswith(("https://", "http://")):
            raise ValueError("public_url is a whole URL, such as https://reports.example.com")
        if not (max_silence >= _LEAST_SILENCE and timeout > 0 and idle_timeout >= 0):
            raise ValueError(f"times are positive, and max_silence is at least {_LEAST_SILENCE}")
        token_store = open_token_store(service_token_store)
        self._settings = HubSettings(issuer, app, service_token, timeout, token_store)
        self._app = app
        self._public_url = public_url
        self._idle_timeout = _idle.DEFAULT_TIMEOUT if idle_timeout is True else idle_timeout
        self._max_silence = max_silence
        self._clock = clock or Clock()
        self._store = MemoryStore(self._clock) if store is None else store
        self._pollers: dict[int, FeedPoller] = {}

    def start(self) -> None:
        """Starts to follow the hub in this process. Otherwise the first check does, and waits for it."""
        self._poller()

    def close(self) -> None:
        """Stops following the hub."""
        if poller := self._pollers.get(os.getpid()):
            poller.stop()

    def verify_request(
        self,
        *,
        method: str,
        url: str,
        authorization: str | None,
        proofs: Sequence[str] = (),
        require: Requirement | None = _ANY_PERSON,
    ) -> Caller:
        """Gives the caller, or raises a `Refusal`. `proofs` are the values of the `DPoP` headers.

        A proof works once, so call this once for a request. To decide on access later, pass
        `require=None` and then call `Requirement.check`.
        """
        poller = self._current_poller()
        scheme, token = split_authorization(authorization)
        if scheme == "bearer":
            caller = self._as_bearer(token, poller)
        elif scheme == "dpop":
            caller = self._with_proof(token, poller, proofs, method, url)
        else:
            raise Refusal("authentication_required", "Send an access token.")
        if require is not None:
            require.check(caller)
        return caller

    def verify_session(self, token: str | None, require: Requirement = _ANY_PERSON) -> Caller:
        """The same for the person's access token that a cookie session holds."""
        poller = self._current_poller()
        token = token or ""
        caller = None if token.startswith(_api_token.PREFIX) else self._as_bearer(token, poller)
        if caller is None or caller.kind != "person":
            raise invalid_token("A session needs a person's token.")
        require.check(caller)
        return caller

    def decide(
        self,
        caller: Caller,
        action: str,
        *,
        plant: str | None = None,
        project: str | None = None,
        country: str | None = None,
        resource: Mapping[str, object] | None = None,
        context: Mapping[str, object] | None = None,
    ) -> Decision:
        """Asks the hub what the app's policies say. With a place, only the roles that hold there count."""
        place = {"plant": plant, "project": project, "country": country}
        facts = {"resource": dict(resource or {}), "context": dict(context or {})}
        return _decision.decide(caller, {"action": action, **place, **facts}, self._current_poller().hub)

    def _as_bearer(self, token: str, poller: FeedPoller) -> Caller:
        if token.startswith(_api_token.PREFIX):
            return poller.api_tokens.check(token)
        caller = self._access_token(token, poller)
        if caller.bound_key is not None:
            raise invalid_token("The token is bound to a key. Send it as DPoP, with a proof.")
        self._note_activity(caller, token, poller)
        return caller

    def _with_proof(
        self, token: str, poller: FeedPoller, proofs: Sequence[str], method: str, url: str
    ) -> Caller:
        if self._public_url is not None:
            url = self._public_url.rstrip("/") + urlsplit(url).path
        try:
            caller = self._access_token(token, poller)
            if caller.bound_key is None:
                raise invalid_token("The token is not bound to a key. Send it as Bearer.")
            check_proof(
                proofs,
                method=method,
                url=url,
                token=token,
                bound_key=caller.bound_key,
                store=self._store,
                now=self._clock.now(),
            )
            self._note_activity(caller, token, poller)
        except Refusal as refusal:
            refusal.scheme = "DPoP"
            raise
        return caller

    def _access_token(self, token: str, poller: FeedPoller) -> Caller:
        issuer, now = self._settings.issuer, self._clock.now()
        return check_access_token(token, issuer=issuer, app=self._app, poller=poller, now=now)

    def _note_activity(self, caller: Caller, token: str, poller: FeedPoller) -> None:
        if timeout := self._idle_timeout:
            now = self._clock.now()
            _idle.check_activity(caller, token, timeout=timeout, store=self._store, hub=poller.hub, now=now)

    def _current_poller(self) -> FeedPoller:
        poller = self._poller()
        if not poller.is_current():
            raise hub_unavailable()
        return poller

    def _poller(self) -> FeedPoller:
        # By process id, since a fork copies no thread. There is no lock, which a fork could copy while held.
        pid = os.getpid()
        if pid not in self._pollers:
            new = FeedPoller(self._settings, self._max_silence, self._clock)
            if self._pollers.setdefault(pid, new) is new:
                new.start()
        return self._pollers[pid]


def split_authorization(header: str | None) -> tuple[str, str]:
    """The scheme in lower case, and the token."""
    scheme, _, token = (header or "").strip().partition(" ")
    return scheme.lower(), token.strip()
