"""The pages, for a browser with a session cookie."""

from authlib.integrations.base_client import OAuthError
from authlib.integrations.django_client import OAuth
from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.html import format_html
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST
from fieldpass_verifier import Caller, Refusal
from fieldpass_verifier.django import get_verifier, problem_response
from requests import RequestException

hub = OAuth().register("fieldpass", server_metadata_url=f"{settings.ISSUER}/.well-known/openid-configuration")


def login(request: HttpRequest) -> HttpResponse:
    hints = {name: request.GET[name] for name in ("login_hint", "provider") if name in request.GET}
    response: HttpResponse = hub.authorize_redirect(request, request.build_absolute_uri("/callback"), **hints)
    return response


def callback(request: HttpRequest) -> HttpResponse:
    try:
        tokens = hub.authorize_access_token(request)
    except OAuthError:
        return signed_out(request)
    request.session.cycle_key()
    request.session["tokens"] = dict(tokens)
    return HttpResponseRedirect("/")


@never_cache
def home(request: HttpRequest) -> HttpResponse:
    if "tokens" not in request.session:
        return signed_out(request)
    try:
        person = current_person(request)
    except Refusal as refusal:
        return signed_out(request) if refusal.code == "authentication_required" else problem_response(refusal)
    except (OAuthError, RequestException) as error:
        # Only the hub's own word ends a session. A bad link does not.
        if isinstance(error, OAuthError) and error.error == "invalid_grant":
            return signed_out(request)
        return HttpResponse("The hub cannot be reached. Try again shortly.", status=503)
    page = '<p>Signed in as {}</p><form method="post" action="/logout"><button>Sign out</button></form>'
    return HttpResponse(format_html(page, person.email))


@require_POST
def logout(request: HttpRequest) -> HttpResponse:
    tokens = request.session.get("tokens")
    if tokens is None:
        return HttpResponseRedirect("/")
    request.session.flush()
    response: HttpResponse = hub.logout_redirect(request, request.build_absolute_uri("/"), tokens["id_token"])
    return response


def current_person(request: HttpRequest) -> Caller:
    """Checks the session's token, and refreshes it if it has expired or the person's role has changed."""
    tokens = request.session["tokens"]
    try:
        return get_verifier().verify_session(tokens["access_token"])
    except Refusal as refusal:
        if refusal.code != "token_expired":
            raise
    fresh = hub.fetch_access_token(grant_type="refresh_token", refresh_token=tokens["refresh_token"])
    request.session["tokens"] = {**tokens, **fresh}
    # Django saves no session after a 5xx, and the old refresh token is spent.
    request.session.save()
    return get_verifier().verify_session(fresh["access_token"])


def signed_out(request: HttpRequest) -> HttpResponse:
    request.session.pop("tokens", None)
    return HttpResponse('<a href="/login">Sign in</a>', status=401)
