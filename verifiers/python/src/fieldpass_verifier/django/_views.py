"""Guards Django's views: one at a time with a decorator, or all of them with the middleware."""

from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.deprecation import MiddlewareMixin

from .._caller import Level, Tier
from .._refusal import Refusal
from .._requirement import Requirement
from ._requests import Guard, Place, get_caller, problem_response, reply_headers
from ._settings import get_verifier

View = TypeVar("View", bound=Callable[..., Any])


def require(
    *,
    roles: Collection[str] | None = None,
    permissions: Collection[str] = (),
    plant: Place = None,
    project: Place = None,
    country: Place = None,
    tier: Tier | None = None,
    level: Level | None = None,
) -> Callable[[View], View]:
    """Lets a request reach a view, sync or async, only if its token meets the requirement."""
    guard = Guard(roles, permissions, tier, level, plant=plant, project=project, country=country)

    def refuse(request: HttpRequest, url_parts: dict[str, Any]) -> HttpResponse | None:
        try:
            guard.check(request, url_parts)
        except Refusal as refusal:
            return problem_response(refusal)
        return None

    def decorate(view: View) -> View:
        def guarded(request: HttpRequest, /, *args: Any, **kwargs: Any) -> Any:
            return refuse(request, kwargs) or _stamped(request, view(request, *args, **kwargs))

        async def guarded_async(request: HttpRequest, /, *args: Any, **kwargs: Any) -> Any:
            # A check may wait for the hub or the cache, so it stays off the event loop.
            refused = await sync_to_async(refuse)(request, kwargs)
            return refused or _stamped(request, await view(request, *args, **kwargs))

        wrapper = wraps(view)(guarded_async if iscoroutinefunction(view) else guarded)
        # The middleware has nothing to add, and no other site can make a browser send the token.
        vars(wrapper).update(login_required=False, csrf_exempt=True)
        return cast(View, wrapper)

    return decorate


def _stamped(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    for name, value in reply_headers(request).items():
        response[name] = value
    return response


class FieldpassMiddleware(MiddlewareMixin):
    """Asks for a person's token at every view that does not say otherwise.

    It leaves out the same views as Django's LoginRequiredMiddleware: those marked `login_not_required`,
    and DRF's, which have their own permission classes.
    """

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        super().__init__(get_response)
        # Bad settings stop the server as it starts.
        get_verifier()

    def process_view(self, request: HttpRequest, view: Callable[..., Any], *_: object) -> HttpResponse | None:
        # Any request, such as a health check, starts the reading of the feed.
        get_verifier().start()
        if getattr(view, "login_required", True):
            try:
                Requirement().check(get_caller(request))
            except Refusal as refusal:
                return problem_response(refusal)
        return None

    def process_response(self, request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
        return _stamped(request, response)

    def process_exception(self, request: HttpRequest, exception: Exception) -> HttpResponse | None:
        return problem_response(exception) if isinstance(exception, Refusal) else None
