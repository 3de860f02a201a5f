import pytest

from fieldpass_verifier import Requirement
from kit.calls import outcome, part, refusal, send
from kit.waiting import refusal_of

READ = Requirement(permissions=["reports:read"])


def test_any_role_and_all_permissions_meet_a_requirement(hub, verifier):
    needs = Requirement(
        roles=["admin", "member"], permissions=["reports:read", "plants:read"], plant="north", tier="internal"
    )
    assert outcome(verifier, hub.access_token(plant="north"), require=needs) == "accepted"


def test_a_refusal_says_all_that_is_missing(hub, verifier):
    token = hub.sign_in("staff@example.org", provider="google")["access_token"]
    assert part(token, 1)["dataClassCap"] == "internal"
    needs = Requirement(
        roles=["admin"], permissions=["reports:read", "reports:write"], plant="south", tier="confidential"
    )
    refused = refusal(verifier, token, require=needs)
    assert refused.problem == {
        "type": "about:blank",
        "title": "Forbidden",
        "status": 403,
        "code": "insufficient_permissions",
        "detail": "You do not have the access that this needs.",
        "missing": {
            "roles": ["admin"],
            "permissions": ["reports:write"],
            "plant": "south",
            "tier": "confidential",
        },
    }
    assert refused.headers["WWW-Authenticate"].startswith('Bearer error="insufficient_scope"')
    assert refusal_of(verifier.verify_session, token, needs).problem == refused.problem


def test_a_role_at_one_plant_does_not_count_at_another(hub, verifier):
    member = part(hub.access_token(plant="south"), 1)
    hub.admin(f"/users/{member['sub']}/grants", {"app": "portal", "role": "admin", "plant": "north"})
    token = hub.sign_in(member["email"])["access_token"]
    needs = {"roles": ["admin"], "permissions": ["reports:read", "users:write"]}
    assert outcome(verifier, token, require=Requirement(**needs, plant="north")) == "accepted"
    assert refusal(verifier, token, require=Requirement(**needs, plant="south")).missing == {
        "roles": ["admin"],
        "permissions": ["users:write"],
    }


def test_grants_that_name_no_plant_pass_no_plant_check(hub, verifier):
    assert refusal(verifier, hub.access_token(), require=Requirement(plant="north")).missing == {
        "plant": "north"
    }


@pytest.mark.parametrize(
    "slip",
    [
        {"roles": "admin"},
        {"roles": []},
        {"permissions": "a"},
        {"tier": "top"},
        {"level": "stepup"},
        {"level": ""},
    ],
)
def test_a_slip_in_a_requirement_is_an_error(slip):
    with pytest.raises((TypeError, ValueError)):
        Requirement(**slip)


def test_an_api_token_passes_only_where_its_permission_is_named(hub, verifier):
    made = hub.api_token("reports:read")
    token = made["token"]
    caller = send(verifier, token, require=READ)
    assert (caller.kind, caller.sub, caller.email) == ("api_token", made["id"], None)
    assert outcome(verifier, token) == "insufficient_permissions"
    write = Requirement(permissions=["reports:write"])
    assert refusal(verifier, token, require=write).missing == {"permissions": ["reports:write"]}
    assert refusal_of(verifier.verify_session, token, READ).code == "authentication_required"


def test_a_revoked_api_token_is_refused_at_its_next_use(hub, verifier):
    made = hub.api_token("reports:read")
    assert outcome(verifier, made["token"], require=READ) == "accepted"
    hub.admin(f"/api-tokens/{made['id']}/revoke", {"reason": "leaked"})
    assert outcome(verifier, made["token"], require=READ) == "authentication_required"


def test_an_api_token_that_is_not_this_apps_is_refused(hub, verifier):
    other = hub.api_token("records:read", app="vault")["token"]
    for token in [other, "chub_api_unknown", "chub_api_" + "x" * 100_000, "chub_api_\udc80"]:
        assert outcome(verifier, token, require=READ) == "authentication_required"


def test_a_client_passes_only_where_its_permission_is_named(hub, verifier_for):
    app = hub.add_app(client_permissions=["reports:read"])
    verifier, token = verifier_for(hub, app), hub.token(app, grant_type="client_credentials")["access_token"]
    caller = send(verifier, token, require=READ)
    assert (caller.kind, caller.sub, caller.email) == ("client", app, None)
    assert outcome(verifier, token) == "insufficient_permissions"
    assert outcome(verifier, token, require=Requirement(tier="public")) == "insufficient_permissions"
