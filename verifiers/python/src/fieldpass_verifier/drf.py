"""The verifier in Django REST framework, set up by the same `FIELDPASS` setting as in Django."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rest_framework.authentication import BaseAuthentication
from rest_framework.exceptions import APIException
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from ._caller import Caller, Level, Tier
from ._refusal import Refusal
from ._verifier import split_authorization
from .django._requests import Guard, Place, get_caller

# DRF imports this module while it defines APIView.
if TYPE_CHECKING:
    from rest_framework.views import APIView

__all__ = ["FieldpassAuthentication", "requires"]


@dataclass(frozen=True)
class _TokenUser:
    """As much of a user as DRF's own permissions and throttles read."""

    pk: str
    email: str | None
    is_authenticated: bool
    is_staff: bool = False


class FieldpassAuthentication(BaseAuthentication):
    """Sets `request.auth` to the `Caller`. Other schemes are left to other authentication classes."""

    def authenticate(self, request: Request) -> tuple[Any, Caller] | None:
        scheme, _ = split_authorization(request.headers.get("Authorization"))
        if scheme not in ("bearer", "dpop"):
            return None
        try:
            caller = get_caller(request)
        except Refusal as refusal:
            raise _Refused(refusal, request) from None
        _add_to_reply(request, caller.reply_headers)
        return self.get_user(caller), caller

    def authenticate_header(self, request: Request) -> str:
        return Refusal("authentication_required", "").headers["WWW-Authenticate"]

    def get_user(self, caller: Caller) -> Any:
        """Gives `request.user`. Override it to look up your own model by `caller.sub`."""
        # IsAuthenticated names no permission, so only a person may pass it.
        return _TokenUser(caller.sub, caller.email, is_authenticated=caller.kind == "person")


def requires(
    *,
    roles: Collection[str] | None = None,
    permissions: Collection[str] = (),
    plant: Place = None,
    project: Place = None,
    country: Place = None,
    tier: Tier | None = None,
    level: Level | None = None,
) -> type[BasePermission]:
    """Makes a permission class. It raises its refusal, to say what was missing, so it goes last in an `|`."""
    guard = Guard(roles, permissions, tier, level, plant=plant, project=project, country=country)

    class Requires(BasePermission):
        def has_permission(self, request: Request, view: "APIView") -> bool:
            try:
                guard.check(request, view.kwargs)
            except Refusal as refusal:
                raise _Refused(refusal, request) from None
            _add_to_reply(request, get_caller(request).reply_headers)
            return True

    return Requires


def _add_to_reply(request: Request, headers: Mapping[str, str]) -> None:
    """DRF puts a view's `headers` on whatever it answers, errors included."""
    if view := (request.parser_context or {}).get("view"):
        view.headers.update(headers)


class _Refused(APIException):
    """A refusal in the shape that DRF's own exception handler reads, so that a project needs no other."""

    def __init__(self, refusal: Refusal, request: Request) -> None:
        from rest_framework.renderers import JSONRenderer  # At the top, this would be a circular import.

        headers = refusal.headers
        problem: Any = refusal.problem
        self.detail = problem
        self.status_code = refusal.status
        self.auth_header = headers.get("WWW-Authenticate")
        self.wait = int(headers.get("Retry-After", 0))
        _add_to_reply(request, {name: value for name, value in headers.items() if name.startswith("X-")})
        request.accepted_renderer = JSONRenderer()
        request.accepted_renderer.media_type = request.accepted_media_type = headers["Content-Type"]
