"""Why a request is refused, and the HTTP answer that says so."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Literal

Code = Literal[
    "authentication_required",
    "token_expired",
    "step_up_required",
    "insufficient_permissions",
    "rate_limited",
    "hub_unavailable",
]
Scheme = Literal["Bearer", "DPoP"]
Missing = dict[str, list[str] | str]

_STATUS: dict[Code, HTTPStatus] = {
    "authentication_required": HTTPStatus.UNAUTHORIZED,
    "token_expired": HTTPStatus.UNAUTHORIZED,
    "step_up_required": HTTPStatus.UNAUTHORIZED,
    "insufficient_permissions": HTTPStatus.FORBIDDEN,
    "rate_limited": HTTPStatus.TOO_MANY_REQUESTS,
    "hub_unavailable": HTTPStatus.SERVICE_UNAVAILABLE,
}
_RETRY_AFTER = 5


class Refusal(Exception):
    """Answer with `status`, `headers`, and `problem` as the JSON body. It never holds the token."""

    def __init__(
        self,
        code: Code,
        detail: str,
        *,
        error: str | None = None,
        scheme: Scheme = "Bearer",
        missing: Missing | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.missing = missing
        self.scheme = scheme
        self._error = error
        self._headers = headers or {}

    @property
    def status(self) -> int:
        return _STATUS[self.code].value

    @property
    def headers(self) -> dict[str, str]:
        headers = {"Content-Type": "application/problem+json", "Cache-Control": "no-store"}
        if self.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            headers["WWW-Authenticate"] = self._challenge()
        return {**headers, **self._headers}

    @property
    def problem(self) -> dict[str, object]:
        """The body, as RFC 9457 has it."""
        problem: dict[str, object] = {
            "type": "about:blank",
            "title": _STATUS[self.code].phrase,
            "status": self.status,
            "code": self.code,
            "detail": self.detail,
        }
        return problem if self.missing is None else {**problem, "missing": self.missing}

    def _challenge(self) -> str:
        # RFC 6750 section 3.1: a request with no token is told the schemes, and no error.
        if self._error is None:
            return 'Bearer, DPoP algs="ES256"'
        error = f'error="{self._error}", error_description="{self.detail}"'
        # RFC 9470 section 3.
        if self.missing and "level" in self.missing:
            error += f', acr_values="{self.missing["level"]}"'
        return (
            f'DPoP {error}, algs="ES256"' if self.scheme == "DPoP" else f'Bearer {error}, DPoP algs="ES256"'
        )


def invalid_token(detail: str) -> Refusal:
    return Refusal("authentication_required", detail, error="invalid_token")


def invalid_proof(detail: str) -> Refusal:
    return Refusal("authentication_required", detail, error="invalid_dpop_proof", scheme="DPoP")


def token_expired(detail: str) -> Refusal:
    return Refusal("token_expired", detail, error="invalid_token")


def rate_limited(retry_after: int, headers: Mapping[str, str]) -> Refusal:
    return Refusal(
        "rate_limited",
        "This API token is over its rate. Wait as Retry-After says.",
        headers={**headers, "Retry-After": str(max(1, retry_after))},
    )


def hub_unavailable(retry_after: int = 0) -> Refusal:
    return Refusal(
        "hub_unavailable",
        "The hub cannot be reached, so nobody can be checked. Try again shortly.",
        headers={"Retry-After": str(retry_after or _RETRY_AFTER)},
    )
