"""From Django's request to a caller, and from a refusal to Django's response."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from django.http import HttpRequest, JsonResponse
from django.utils.encoding import escape_uri_path

from .._caller import Caller, Tier
from .._refusal import Refusal
from .._requirement import Requirement
from ._settings import get_verifier

# A plant's id, or a function of the request and the URL's named parts that gives one.
Plant = str | Callable[..., str | None] | None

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


def problem_response(refusal: Refusal) -> JsonResponse:
    headers = refusal.headers
    content_type = headers.pop("Content-Type")
    return JsonResponse(refusal.problem, status=refusal.status, content_type=content_type, headers=headers)


class Guard:
    """A requirement whose plant may depend on the request."""

    def __init__(
        self, roles: Collection[str] | None, permissions: Collection[str], plant: Plant, tier: Tier | None
    ) -> None:
        self._fixed = Requirement(roles=roles, permissions=permissions, tier=tier)
        self._plant = plant

    def check(self, request: HttpRequest, url_parts: dict[str, Any]) -> None:
        caller = get_caller(request)
        # A request that names no plant must fail the check, not skip it.
        plant = (self._plant(request, **url_parts) or "") if callable(self._plant) else self._plant
        replace(self._fixed, plant=plant).check(caller)
