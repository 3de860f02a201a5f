import asyncio

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.test import AsyncClient, Client, override_settings

from fieldpass_verifier.django import get_verifier
from kit.calls import part, proof
from kit.waiting import eventually

pytestmark = pytest.mark.usefixtures("project")
every_style = pytest.mark.parametrize("style", ["sync", "async", "drf"])


def call(path, token=None, dpop=None, method="get", **headers):
    if token:
        headers["Authorization"] = f"{'DPoP' if dpop else 'Bearer'} {token}"
    if dpop:
        headers["DPoP"] = dpop
    if "async" in path:
        return asyncio.run(getattr(AsyncClient(enforce_csrf_checks=True), method)(path, headers=headers))
    return getattr(Client(enforce_csrf_checks=True), method)(path, headers=headers)


def problem(reply):
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert reply.json()["status"] == reply.status_code
    return reply.status_code, reply.json()["code"]


@every_style
def test_a_person_reaches_the_view_with_no_csrf_token(hub, style):
    token = hub.access_token()
    assert call(f"/{style}/reports", token, method="post").json()["sub"] == part(token, 1)["sub"]


@every_style
def test_no_token_and_a_bad_one_get_a_problem_and_a_challenge(style):
    for token, challenge in [(None, "Bearer, DPoP"), ("rubbish", 'Bearer error="invalid_token"')]:
        reply = call(f"/{style}/anyone", token, Accept="text/html")
        assert problem(reply) == (401, "authentication_required")
        assert reply.headers["WWW-Authenticate"].startswith(challenge)


@every_style
def test_a_role_change_reaches_the_view(hub, style):
    person, path = hub.person(), f"/{style}/admin"
    tokens = hub.sign_in(person["email"])
    reply = call(path, tokens["access_token"])
    assert problem(reply) == (403, "insufficient_permissions")
    assert reply.json()["missing"] == {"roles": ["admin"], "permissions": ["reports:write"]}
    hub.change_role(person, "admin")
    eventually(lambda: problem(call(path, tokens["access_token"])) == (401, "token_expired"))
    assert call(path, hub.refresh(tokens)["access_token"]).status_code == 200


@every_style
def test_a_view_may_ask_for_a_level(hub, style):
    email, path = hub.person()["email"], f"/{style}/step-up"
    reply = call(path, hub.sign_in(email)["access_token"])
    assert problem(reply) == (401, "step_up_required")
    assert 'acr_values="step_up"' in reply.headers["WWW-Authenticate"]
    assert call(path, hub.sign_in(email, acr_values="step_up")["access_token"]).status_code == 200


@every_style
def test_the_plant_may_come_from_the_request(hub, style):
    token = hub.access_token(plant="north")
    paths = ["plants/north", "by-query?plant=north", "plants/south", "by-query"]
    assert [call(f"/{style}/{path}", token).status_code for path in paths] == [200, 200, 403, 403]


@every_style
def test_a_proof_serves_one_request_however_many_layers_check_it(hub, key, style):
    token, path = hub.access_token(key=key), f"/{style}/reports"
    once = proof(key, token, htu=f"http://testserver{path}")
    assert call(f"{path}?page=2", token, once).status_code == 200
    assert call(path, token, once).headers["WWW-Authenticate"].startswith('DPoP error="invalid_dpop_proof"')


@every_style
def test_without_the_hub_the_answer_is_503(project, style):
    with override_settings(FIELDPASS=project.FIELDPASS | {"SERVICE_TOKEN": "wrong", "TIMEOUT": 0.1}):
        reply = call(f"/{style}/anyone", "any")
    assert problem(reply) == (503, "hub_unavailable")
    assert reply.headers["Retry-After"] == "5"


def test_an_api_token_reaches_only_views_that_name_a_permission(hub):
    token = hub.api_token("reports:read")["token"]
    for path in ["/sync/reports", "/async/reports", "/drf/reports", "/class"]:
        assert call(path, token).status_code == 200, path
    for path in ["/sync/anyone", "/async/anyone", "/drf/anyone", "/drf-default", "/plain"]:
        assert call(path, token).status_code == 403, path


@every_style
@pytest.mark.parametrize("has_middleware", [True, False])
def test_an_api_tokens_caller_is_told_its_rate_and_gets_429_beyond_it(hub, project, style, has_middleware):
    token = hub.api_token("reports:read")["token"]
    with override_settings(MIDDLEWARE=project.MIDDLEWARE if has_middleware else []):
        assert "X-RateLimit-Limit" not in call(f"/{style}/reports", hub.access_token()).headers
        first, forbidden = call(f"/{style}/reports", token), call(f"/{style}/admin", token)
        # Twice the rate, since a new minute may begin.
        replies = (call(f"/{style}/reports", token) for _ in range(121))
        limited = next(reply for reply in replies if reply.status_code != 200)
    assert (first.status_code, first.headers["X-RateLimit-Remaining"]) == (200, "59")
    assert problem(forbidden) == (403, "insufficient_permissions")
    assert problem(limited) == (429, "rate_limited")
    assert limited.headers["X-RateLimit-Remaining"] == "0"
    assert 1 <= int(limited.headers["Retry-After"]) <= 60
    assert "WWW-Authenticate" not in limited.headers
    for reply in [first, forbidden, limited]:
        assert reply.headers["X-RateLimit-Limit"] == "60"
        assert int(reply.headers["X-RateLimit-Reset"]) % 60 == 0
        assert 0 < int(reply.headers["X-Token-Expires-In"]) <= 86_400


def test_an_api_tokens_caller_is_told_its_rate_by_views_with_no_requirement(hub):
    token = hub.api_token("reports:read")["token"]
    for path in ["/plain", "/drf-default", "/drf-open", "/class"]:
        assert call(path, token).headers["X-RateLimit-Limit"] == "60", path


@every_style
def test_a_project_or_a_country_may_come_from_the_request(hub, style):
    tokens = [hub.access_token(project="dam"), hub.access_token(country="MY")]
    paths = ["projects/dam", "projects/road", "countries/MY", "countries/SG"]
    statuses = [[call(f"/{style}/{path}", token).status_code for path in paths] for token in tokens]
    assert statuses == [[200, 403, 403, 403], [403, 403, 200, 403]]


@pytest.mark.parametrize("path", ["/plain", "/plain-async"])
def test_the_middleware_guards_a_view_that_says_nothing(hub, path):
    assert problem(call(path)) == (401, "authentication_required")
    assert call(path, hub.access_token()).status_code == 200
    assert call("/public").status_code == 200


def test_the_decorator_needs_no_middleware(hub):
    with override_settings(MIDDLEWARE=[]):
        assert problem(call("/sync/anyone")) == (401, "authentication_required")
        assert call("/sync/anyone", hub.access_token()).status_code == 200


def test_the_middleware_answers_for_a_refusal_that_a_view_raises(hub):
    assert problem(call("/session")) == (401, "authentication_required")
    assert call("/session", Cookie=f"token={hub.access_token()}").status_code == 200


def test_drfs_own_permissions_and_throttles_work(hub):
    token = hub.access_token()
    sub = part(token, 1)["sub"]
    assert call("/drf-default", token).json() == {"sub": sub, "user": sub}
    assert call("/drf-default").status_code == 401
    assert call("/drf-open", Authorization="Basic YTpi").json() == {"sub": None, "user": None}
    tokens = [token, token, hub.access_token()]
    assert [call("/drf-throttled", each).status_code for each in tokens] == [200, 429, 200]


def test_a_cache_carries_proofs_and_activity_from_one_verifier_to_another(hub, project, key, clock):
    options = project.FIELDPASS | {"CACHE": "default", "IDLE_TIMEOUT": 60, "CLOCK": clock}
    token = hub.access_token(key=key)
    first, second = (proof(key, token, htu="http://testserver/plain") for _ in range(2))
    with override_settings(FIELDPASS=options):
        assert call("/plain", token, first).status_code == 200
    with override_settings(FIELDPASS=options):
        assert call("/plain", token, first).json()["detail"] == "The proof was used before."
        clock.wall = 60
        assert "idle" in call("/plain", token, second).json()["detail"]


@pytest.mark.parametrize("slip", [{"IDLE": True}, {"ISSUER": ""}, {"CACHE": "absent"}, {"CACHE": "default"}])
def test_a_slip_in_the_settings_is_named(project, slip):
    keeps_nothing = {"default": {"BACKEND": "django.core.cache.backends.dummy.DummyCache"}}
    with (
        override_settings(FIELDPASS=project.FIELDPASS | slip, CACHES=keeps_nothing),
        pytest.raises(ImproperlyConfigured, match=r"settings\.FIELDPASS"),
    ):
        get_verifier()
