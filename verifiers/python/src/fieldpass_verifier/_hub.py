"""The calls that a verifier makes to the hub."""

import ipaddress
import json
from dataclasses import dataclass, field
from urllib.parse import urlencode, urlsplit

import urllib3

from ._fields import Json, text

_HINTS = {401: ", so the service token is wrong or revoked", 403: ", so the service token is another app's"}


class HubError(Exception):
    """The hub gave no good answer. The message is safe to log."""

    def __init__(self, message: str, *, code: str | None = None, retry_after: int = 0) -> None:
        super().__init__(message)
        self.code = code
        self.retry_after = retry_after


@dataclass(frozen=True)
class HubSettings:
    issuer: str
    app: str
    service_token: str = field(repr=False)
    timeout: float

    def __post_init__(self) -> None:
        if not is_safe_address(self.issuer):
            raise ValueError("the issuer must be an https URL, or http on loopback")
        if self.issuer.endswith("/"):
            raise ValueError("the issuer has no trailing slash")
        # The HTTP library would quote a bad header, token and all, in its own error.
        if not self.service_token or not all("!" <= letter <= "~" for letter in self.service_token):
            raise ValueError("the service token is empty, or has a space or a line break in it")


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
    def __init__(self, settings: HubSettings) -> None:
        self._settings = settings
        self._pool = urllib3.PoolManager(maxsize=16, retries=False)
        self._credentials = {"Authorization": f"Bearer {settings.service_token}"}
        self._metadata: Json | None = None

    def discover(self) -> Json:
        if self._metadata is None:
            issuer = self._settings.issuer
            metadata = _object(self._send(f"{issuer}/.well-known/openid-configuration", {}))
            if metadata.get("issuer") != issuer:
                raise HubError(f"the hub calls itself {metadata.get('issuer')!r}, not {issuer!r}")
            self._metadata = metadata
        return self._metadata

    def keys(self) -> Json:
        return _object(self._send(self._endpoint("jwks_uri"), {}))

    def revocations(self, after: str | None, limit: int, wait: int) -> Json:
        self.discover()
        asked = {"app": self._settings.app, "limit": limit, "wait": wait}
        query = urlencode(asked | ({} if after is None else {"after": after}))
        url = f"{self._settings.issuer}/api/v1/revocations?{query}"
        return _object(self._send(url, self._credentials, wait=wait))

    def validate(self, token: str) -> Json:
        url = f"{self._settings.issuer}/api/v1/tokens/validate"
        headers = {**self._credentials, "Content-Type": "application/json"}
        return _object(self._send(url, headers, json.dumps({"token": token})))

    def revoke(self, token: str) -> None:
        headers = {**self._credentials, "Content-Type": "application/x-www-form-urlencoded"}
        self._send(self._endpoint("revocation_endpoint"), headers, urlencode({"token": token}))

    def close(self) -> None:
        self._pool.clear()

    def _endpoint(self, name: str) -> str:
        url = self.discover().get(name)
        if not isinstance(url, str) or not is_safe_address(url):
            self._metadata = None
            raise HubError(f"the hub's {name} is not an https URL, or http on loopback")
        return url

    def _send(self, url: str, headers: dict[str, str], body: str | None = None, wait: int = 0) -> bytes:
        path = urlsplit(url).path
        timeout = urllib3.Timeout(connect=self._settings.timeout, read=self._settings.timeout + wait)
        method = "GET" if body is None else "POST"
        try:
            reply = self._pool.request(
                method, url, body=body, headers=headers, timeout=timeout, redirect=False
            )
        except urllib3.exceptions.HTTPError as error:
            raise HubError(f"{path}: {error}") from None
        if reply.status == 200:
            return reply.data
        hint = _HINTS.get(reply.status, "")
        retry_after = reply.headers.get("Retry-After", "")
        raise HubError(
            f"{path} answered {reply.status}{hint}",
            code=_problem_code(reply.data),
            retry_after=int(retry_after) if retry_after.isdecimal() else 0,
        )


def _object(body: bytes) -> Json:
    try:
        value = json.loads(body)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise HubError("the answer is not a JSON object")
    return value


def _problem_code(body: bytes) -> str | None:
    try:
        return text(_object(body), "code")
    except (HubError, ValueError):
        return None
