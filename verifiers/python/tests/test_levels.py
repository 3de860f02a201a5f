import time

import pytest

from fieldpass_verifier import Requirement
from kit.calls import part, proof, refusal, send
from kit.waiting import refusal_of

STEP_UP = Requirement(level="step_up")
CHALLENGE = (
    'error="insufficient_user_authentication", '
    'error_description="This needs a sign-in with a recent second factor.", acr_values="step_up"'
)


def levels_of(verifier, token):
    reached = []
    for level in ["mfa", "step_up"]:
        if refused := refusal(
            verifier, token, require=Requirement(permissions=["reports:read"], level=level)
        ):
            assert (refused.status, refused.code, refused.missing) == (
                401,
                "step_up_required",
                {"level": level},
            )
        else:
            reached.append(level)
    return reached


def test_a_sign_in_that_asks_for_what_the_challenge_names_then_passes(hub, verifier):
    email = hub.person()["email"]
    token = hub.sign_in(email)["access_token"]
    refused = refusal_of(verifier.verify_session, token, STEP_UP)
    assert refused.headers["WWW-Authenticate"] == f'Bearer {CHALLENGE}, DPoP algs="ES256"'

    stepped = hub.sign_in(email, acr_values=refused.missing["level"])["access_token"]
    caller = verifier.verify_session(stepped, STEP_UP)
    assert (caller.org, caller.amr, caller.acr) == (part(token, 1)["org"], ("pwd", "mfa"), "step_up")
    assert caller.auth_time <= caller.claims["iat"] < caller.claims["exp"] <= caller.auth_time + 900
    assert levels_of(verifier, stepped) == ["mfa", "step_up"]


def test_a_second_factor_at_the_provider_counts_as_mfa_and_a_sign_in_without_one_as_nothing(hub, verifier):
    assert levels_of(verifier, hub.access_token()) == ["mfa"]
    assert levels_of(verifier, hub.sign_in("staff@example.org", provider="google")["access_token"]) == []


def test_a_bound_token_is_challenged_under_dpop(hub, verifier, key):
    token = hub.access_token(key=key)
    refused = refusal(verifier, token, proof(key, token), require=STEP_UP)
    assert refused.headers["WWW-Authenticate"] == f'DPoP {CHALLENGE}, algs="ES256"'


def test_someone_who_lacks_the_access_is_not_sent_for_a_second_factor(hub, verifier):
    refused = refusal(verifier, hub.access_token(), require=Requirement(roles=["admin"], level="step_up"))
    assert (refused.status, refused.missing) == (403, {"roles": ["admin"]})


def test_api_tokens_and_clients_have_an_organisation_and_no_level(hub, verifier, verifier_for):
    org, app = part(hub.access_token(), 1)["org"], hub.add_app(client_permissions=["reports:read"])
    for by, token in [
        (verifier, hub.api_token("reports:read")["token"]),
        (verifier_for(hub, app), hub.token(app, grant_type="client_credentials")["access_token"]),
    ]:
        assert send(by, token, require=None).org == org
        assert levels_of(by, token) == []


@pytest.mark.parametrize(
    ("claims", "levels"),
    [
        ({"acr": "step_up"}, ["mfa", "step_up"]),
        ({"acr": "mfa", "auth_time": int(time.time())}, ["mfa"]),
        ({"amr": ["pwd", "otp", "step_up"]}, []),
        ({"acr": "gold"}, []),
        ({"sub": "portal", "email": None, "acr": "step_up", "amr": ["mfa"]}, []),
    ],
)
def test_each_claim_counts_for_no_more_than_it_says(stand_in, verifier_for, claims, levels):
    assert levels_of(verifier_for(stand_in), stand_in.token(permissions=["reports:read"], **claims)) == levels
