"""From Django's request to a caller, and from a refusal to Django's response."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from django.http import HttpRequest, JsonResponse
from django.utils.encoding import escape_uri_path

from .._caller import Caller, Level, Tier
from .._refusal import Refusal
from .._requirement import Requirement
from ._settings import get_verifier

# A place's id, or a function of the request and the URL's named parts that gives one.
Place = str | Callable[..., str | None] | None

# In META, which a Django request shares with the DRF request around it. No header can have this name.
_OUTCOME = "fieldpass.outcome"


def get_caller(request: HttpRequest) -> Caller:
    """Whoever the request's token belongs to, person or not. Raises a `Refusal` if it has no good one."""
    # A proof works once, so a request is checked once however many layers ask.
    if _OUTCOME not in request.META:
        try:
            request.META[_OUTCOME] = _verify(request)
        except Refusal as refusal:
            request.META[_OUTCOME] = refusal
    outcome: Caller | Refusal = request.META[_OUTCOME]
    if isinstance(outcome, Refusal):
        raise outcome
    return outcome


def _verify(request: HttpRequest) -> Caller:
    proof = request.headers.get("DPoP")
    return get_verifier().verify_request(
        method=request.method or "",
        url=f"{request.scheme}://{request.get_host()}{escape_uri_path(request.path)}",
        authorization=request.headers.get("Authorization"),
        proofs=[] if proof is None else [proof],
        require=None,
    )


def reply_headers(request: HttpRequest) -> Mapping[str, str]:
    """What the reply owes an API token's caller, if the request has been checked."""
    outcome = request.META.get(_OUTCOME)
    return outcome.reply_headers if isinstance(outcome, Caller) else {}


def problem_response(refusal: Refusal) -> JsonResponse:
    headers = refusal.headers
    content_type = headers.pop("Content-Type")
    return JsonResponse(refusal.problem, status=refusal.status, content_type=content_type, headers=headers)


class Guard:
    """A requirement whose places may depend on the request."""

    def __init__(
        self,
        roles: Collection[str] | None,
        permissions: Collection[str],
        tier: Tier | None,
        level: Level | None,
        **places: Place,
    ) -> None:
        self._fixed = Requirement(roles=roles, permissions=permissions, tier=tier, level=level)
        self._places = places

    def check(self, request: HttpRequest, url_parts: dict[str, Any]) -> None:
        caller = get_caller(request)
        # A request that names no place must fail the check, not skip it.
        places: dict[str, Any] = {
            kind: (place(request, **url_parts) or "") if callable(place) else place
            for kind, place in self._places.items()
        }
        replace(self._fixed, **places).check(caller)
