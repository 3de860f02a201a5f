import time

import pytest
from joserfc.jwk import OctKey, RSAKey

from kit.calls import URL, encode, outcome, part, refusal, send
from kit.stand_in import new_key
from kit.waiting import eventually, refusal_of


def test_a_persons_token_says_who_they_are(hub, verifier):
    person = hub.person(plant="north")
    caller = send(verifier, hub.sign_in(person["email"])["access_token"])
    assert (caller.kind, caller.sub, caller.email) == ("person", person["id"], person["email"])
    assert (caller.roles, caller.plants, caller.device) == (("member",), ("north",), None)
    assert set(caller.permissions) == {"reports:read", "plants:read"}


def test_an_app_may_have_rs256_tokens(hub, verifier_for):
    app = hub.add_app(signing_alg="RS256")
    token = hub.access_token(app)
    assert part(token, 0)["alg"] == "RS256"
    assert outcome(verifier_for(hub, app), token) == "accepted"


def test_the_scheme_may_be_in_any_case(hub, verifier):
    assert outcome(verifier, hub.access_token(), scheme="bEARER") == "accepted"


@pytest.mark.parametrize("authorization", [None, "", "Basic YTpi"])
def test_a_request_without_a_token_is_told_the_schemes(verifier, authorization):
    refused = refusal_of(verifier.verify_request, method="GET", url=URL, authorization=authorization)
    assert (refused.status, refused.code) == (401, "authentication_required")
    assert refused.headers["WWW-Authenticate"] == 'Bearer, DPoP algs="ES256"'


def test_another_apps_token_is_refused(hub, verifier):
    refused = refusal(verifier, hub.access_token("vault"))
    assert (refused.code, refused.detail) == ("authentication_required", "The token is for another app.")
    assert refused.headers["WWW-Authenticate"].startswith('Bearer error="invalid_token"')


def test_another_hubs_token_is_refused(own_hub, verifier):
    assert refusal(verifier, own_hub.access_token()).detail == "The token is from another issuer."


def test_the_other_tokens_of_a_sign_in_are_refused(hub, verifier):
    tokens = hub.sign_in(hub.person()["email"])
    assert refusal(verifier, tokens["id_token"]).detail == "This is not an access token."
    assert outcome(verifier, tokens["refresh_token"]) == "authentication_required"


def test_changed_claims_are_refused(hub, verifier):
    token = hub.access_token()
    header, _, signature = token.split(".")
    changed = f"{header}.{encode(part(token, 1) | {'roles': ['admin']})}.{signature}"
    assert refusal(verifier, changed).detail == "The token is not signed by the hub."


def test_an_expired_token_asks_for_a_refresh_after_a_small_leeway(hub, verifier, clock):
    token = hub.access_token()
    clock.wall = part(token, 1)["exp"] - time.time()
    assert outcome(verifier, token) == "accepted"
    clock.wall += 31
    refused = refusal(verifier, token)
    assert (refused.status, refused.code) == (401, "token_expired")


def test_only_an_allowed_algorithm_that_fits_the_key_passes(stand_in, verifier_for):
    verifier, hubs = verifier_for(stand_in), stand_in.keys[0]
    rsa = RSAKey.generate_key(2048, auto_kid=True)
    stand_in.keys.append(rsa)
    assert outcome(verifier, stand_in.token(rsa, {"alg": "RS256"})) == "accepted"
    unsigned = encode({"alg": "none", "typ": "at+jwt", "kid": hubs.kid})
    for token in [
        f"{unsigned}.{stand_in.token().split('.')[1]}.",
        stand_in.token(OctKey.import_key(hubs["x"]), {"alg": "HS256", "kid": hubs.kid}),
        stand_in.token(rsa, {"alg": "PS256"}),
        stand_in.token(rsa, {"alg": "RS256", "kid": hubs.kid}),
        stand_in.token(hubs, {"kid": rsa.kid}),
        stand_in.token(new_key(), {"kid": hubs.kid}),
    ]:
        assert outcome(verifier, token) == "authentication_required", part(token, 0)


@pytest.mark.parametrize(
    "change", [{}, {"header": {"typ": "application/at+jwt"}}, {"aud": ["other", "portal"]}], ids=str
)
def test_the_standards_other_spellings_pass(stand_in, verifier_for, change):
    assert outcome(verifier_for(stand_in), stand_in.token(**change)) == "accepted"


REQUIRED = "iss aud sub client_id iat exp jti sid ver email org roles permissions plants dataClassCap"


@pytest.mark.parametrize(
    "change",
    [
        *({"header": {"typ": typ}} for typ in ("JWT", "logout+jwt", None)),
        {"header": {"kid": None}},
        *({name: None} for name in REQUIRED.split()),
        {"iss": "https://id.example.com"},
        {"aud": "portal-two"},
        {"exp": "never"},
        {"exp": float("nan")},
        {"nbf": 2**40},
        {"permissions": "reports:read"},
        {"dataClassCap": "cosmic"},
        {"org": 7},
        {"amr": "mfa"},
        {"acr": ["step_up"]},
        {"auth_time": "now"},
        {"cnf": {"x5t#S256": "a certificate"}},
        {"padding": "x" * 20_000},
    ],
    ids=lambda change: str(change)[:40],
)
def test_a_well_signed_token_with_a_fault_is_refused(stand_in, verifier_for, change):
    assert outcome(verifier_for(stand_in), stand_in.token(**change)) == "authentication_required"


def test_rubbish_is_refused(verifier):
    header = {"alg": "ES256", "typ": "at+jwt", "kid": "k"}
    headers = [[], ["alg"], "alg", 1, {}, {"alg": []}, header | {"kid": {}}, header | {"crit": 1}]
    for token in [
        *("", "a", "..", "a.b.c", "é.é.é", "\udc80", "a.b.c.d.e", "a b"),
        *(f"{encode(bad)}.{encode({})}.AAAA" for bad in headers),
        *(f"{encode(header)}.{encode(bad)}.AAAA" for bad in ([], None, b"\xff", b"[" * 9000)),
    ]:
        assert outcome(verifier, token) == "authentication_required", token


def test_a_session_is_checked_without_a_request(hub, verifier):
    person = hub.person()
    token = hub.sign_in(person["email"])["access_token"]
    assert verifier.verify_session(token).email == person["email"]
    assert refusal_of(verifier.verify_session, None).code == "authentication_required"
    hub.disable(person)
    eventually(lambda: refusal_of(verifier.verify_session, token))
