"""The calls that a verifier or a feed reader makes to the hub."""

import ipaddress
import json
import math
from dataclasses import dataclass, field
from datetime import datetime
from email.utils import parsedate_to_datetime
from urllib.parse import quote, urlencode, urlsplit

import urllib3

from ._clock import Clock
from ._fields import Json, text
from ._service_token import ServiceToken
from ._token_store import ServiceTokenStore, StoredToken, is_token

_JSON = {"Content-Type": "application/json"}
_HINTS = {
    401: ", so the service token is wrong or revoked, or has expired",
    403: ", so the service token is another app's",
}


class HubError(Exception):
    """The hub gave no good answer. The message is safe to log."""

    def __init__(
        self, message: str, *, status: int = 0, problem: Json | None = None, retry_after: int = 0
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = (problem or {}).get("code")
        self.detail = (problem or {}).get("detail", "")
        self.retry_after = retry_after


@dataclass(frozen=True)
class HubSettings:
    issuer: str
    app: str
    service_token: str = field(repr=False)
    timeout: float
    service_token_store: ServiceTokenStore | None

    def __post_init__(self) -> None:
        if not is_safe_address(self.issuer):
            raise ValueError("the issuer must be an https URL, or http on loopback")
        if self.issuer.endswith("/"):
            raise ValueError("the issuer has no trailing slash")
        if not is_token(self.service_token):
            raise ValueError("the service token is empty, or has a space or a line break in it")


@dataclass(frozen=True)
class Allowance:
    """The service token's rate limit, as the hub last reported it."""

    limit: int
    remaining: int
    #: By `Clock.elapsed`.
    renews_at: float


def is_safe_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.scheme not in ("https", "http") or "@" in parts.netloc:
            return False
        if parts.scheme == "https" or parts.hostname == "localhost":
            return True
        return ipaddress.ip_address(parts.hostname).is_loopback
    except ValueError:
        return False


class Hub:
    def __init__(self, settings: HubSettings, clock: Clock) -> None:
        self.service_token = ServiceToken(
            settings.service_token, settings.service_token_store, self._rotate, clock
        )
        self.allowance: Allowance | None = None
        self._clock = clock
        self._settings = settings
        self._pool = urllib3.PoolManager(maxsize=16, retries=False)
        self._metadata: Json | None = None

    def discover(self) -> Json:
        if self._metadata is None:
            issuer = self._settings.issuer
            metadata = _object(self._send(f"{issuer}/.well-known/openid-configuration"))
            if metadata.get("issuer") != issuer:
                raise HubError(f"the hub calls itself {metadata.get('issuer')!r}, not {issuer!r}")
            self._metadata = metadata
        return self._metadata

    def keys(self) -> Json:
        return _object(self._send(self._endpoint("jwks_uri")))

    def revocations(self, after: str | None, limit: int, wait: int) -> Json:
        self.discover()
        asked = {"app": self._settings.app, "limit": limit, "wait": wait}
        query = urlencode(asked | ({} if after is None else {"after": after}))
        url = f"{self._settings.issuer}/api/v1/revocations?{query}"
        return _object(self._send(url, self.service_token.current, wait=wait))

    def feed_page(self, feed: str, after: str | None, limit: int, wait: int) -> bytes:
        """Gives the page as it came, since parsing it here would round the numbers in a payload."""
        query = urlencode({"limit": limit, "wait": wait} | ({} if after is None else {"after": after}))
        return self._send(self._app_url(f"{feed}?{query}"), self.service_token.current, wait=wait)

    def validate(self, token: str, *, packed: bool = False) -> Json:
        url = f"{self._settings.issuer}/api/v1/tokens/validate"
        question = json.dumps({"token": token, "packed": packed})
        return _object(self._send(url, self.service_token.current, _JSON, question))

    def decide(self, question: str) -> Json:
        return _object(self._send(self._app_url("decisions"), self.service_token.current, _JSON, question))

    def revoke(self, token: str) -> None:
        url, headers = (
            self._endpoint("revocation_endpoint"),
            {"Content-Type": "application/x-www-form-urlencoded"},
        )
        self._send(url, self.service_token.current, headers, urlencode({"token": token}))

    def close(self) -> None:
        self._pool.clear()

    def _rotate(self, previous: str) -> StoredToken:
        answer = _object(self._send(self._app_url("service-token/rotate"), previous, body=""))
        if not is_token(token := answer.get("token")):
            raise HubError("the next service token is malformed")
        return StoredToken(
            token, previous, int(datetime.fromisoformat(text(answer, "expires_at")).timestamp())
        )

    def _app_url(self, route: str) -> str:
        return f"{self._settings.issuer}/api/v1/apps/{quote(self._settings.app, safe='')}/{route}"

    def _endpoint(self, name: str) -> str:
        url = self.discover().get(name)
        if not isinstance(url, str) or not is_safe_address(url):
            self._metadata = None
            raise HubError(f"the hub's {name} is not an https URL, or http on loopback")
        return url

    def _send(
        self,
        url: str,
        service_token: str | None = None,
        headers: dict[str, str] | None = None,
        body: str | None = None,
        wait: int = 0,
    ) -> bytes:
        if service_token is not None:
            headers = {**(headers or {}), "Authorization": f"Bearer {service_token}"}
        path = urlsplit(url).path
        timeout = urllib3.Timeout(connect=self._settings.timeout, read=self._settings.timeout + wait)
        method = "GET" if body is None else "POST"
        try:
            reply = self._pool.request(
                method, url, body=body, headers=headers, timeout=timeout, redirect=False
            )
        except urllib3.exceptions.HTTPError as error:
            raise HubError(f"{path}: {error}") from None
        if service_token is not None:
            self._note_standing(service_token, reply)
        if reply.status == 200:
            return reply.data
        hint = _HINTS.get(reply.status, "")
        raise HubError(
            f"{path} answered {reply.status}{hint}",
            status=reply.status,
            problem=_problem(reply.data),
            retry_after=self._retry_after(reply),
        )

    def _retry_after(self, reply: urllib3.BaseHTTPResponse) -> int:
        if (seconds := _figure(reply, "Retry-After")) is not None:
            return seconds
        # A proxy may give a date in place of seconds (RFC 9110, section 10.2.3).
        try:
            date = parsedate_to_datetime(reply.headers.get("Retry-After", ""))
            return max(0, math.ceil(date.timestamp() - self._clock.now()))
        except (ValueError, OverflowError):
            return 0

    def _note_standing(self, service_token: str, reply: urllib3.BaseHTTPResponse) -> None:
        if reply.status == 401:
            self.service_token.heard(service_token, "refused")
        elif (left := _figure(reply, "X-Token-Expires-In")) is not None:
            self.service_token.heard(service_token, left)
        limit, remaining, reset = (
            _figure(reply, f"X-RateLimit-{part}") for part in ("Limit", "Remaining", "Reset")
        )
        if limit is not None and remaining is not None and reset is not None:
            # Held within a minute, whatever this machine's clock says.
            renews_in = min(60, max(1, reset - self._clock.now()))
            self.allowance = Allowance(limit, remaining, self._clock.elapsed() + renews_in)


def _figure(reply: urllib3.BaseHTTPResponse, header: str) -> int | None:
    value = reply.headers.get(header, "")
    return int(value) if value.isdecimal() and len(value) < 16 else None


def _object(body: bytes) -> Json:
    try:
        value = json.loads(body)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise HubError("the answer is not a JSON object")
    return value


def _problem(body: bytes) -> Json | None:
    try:
        return _object(body)
    except HubError:
        return None
