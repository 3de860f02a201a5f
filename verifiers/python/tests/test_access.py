"""Projects, countries, modules, emergency access, the org chart and policies, at a real hub."""

import pytest
import requests

from fieldpass_verifier import Decision, Requirement
from kit.calls import outcome, refusal, send
from kit.waiting import eventually, refusal_of

ROLES = {
    "viewer": ["orders:read"],
    "fitter": ["orders:close"],
    "buyer": ["orders:raise"],
    "payer": ["orders:pay"],
}
SCATTERED = {
    "viewer": {},
    "fitter": {"plant": "north"},
    "buyer": {"project": "dam"},
    "payer": {"country": "MY"},
}
POLICIES = """
@id("roles") permit (principal, action, resource);
@id("limit") @message("That is over your limit.")
forbid (principal, action, resource) when { resource.amount > 100 && !context.urgent };"""


@pytest.fixture
def app(hub):
    return hub.add_app(roles=ROLES, emergency={"role": "buyer", "open_to": ["fitter"], "seconds": 3600})


@pytest.fixture
def verifier(hub, app, verifier_for):
    return verifier_for(hub, app)


@pytest.fixture
def scattered(hub, app):
    person = hub.register()
    for role, place in SCATTERED.items():
        hub.admin(f"/users/{person['id']}/grants", {"app": app, "role": role, **place})
    return hub.sign_in(person["email"], app)["access_token"]


def missing(verifier, token, **needs):
    refused = refusal(verifier, token, require=Requirement(**needs))
    return refused and refused.problem["missing"]


def test_a_role_counts_in_its_own_place_and_one_with_no_place_counts_in_each(verifier, scattered):
    caller = send(verifier, scattered)
    assert (caller.plants, caller.projects, caller.countries) == (("north",), ("dam",), ("MY",))
    assert (caller.modules, caller.emergency) == ((), False)
    for own in ["fitter", "buyer", "payer"]:
        for role, permissions in ROLES.items():
            needs = {"roles": [role], "permissions": permissions}
            expected = None if role in (own, "viewer") else needs
            assert missing(verifier, scattered, **needs, **SCATTERED[own]) == expected


def test_a_place_that_the_grants_do_not_name_lets_nobody_in_even_under_another_kinds_id(hub, app, verifier):
    token = hub.access_token(app, role="buyer", project="north")
    for place in [{"plant": "north"}, {"project": "dam"}, {"country": "MY"}]:
        assert missing(verifier, token, roles=["buyer"], **place) == place


def test_where_two_places_are_asked_for_each_must_be_met(verifier, scattered):
    assert missing(verifier, scattered, roles=["viewer"], plant="north", project="dam") is None
    assert missing(verifier, scattered, roles=["buyer"], plant="north", project="dam") == {"roles": ["buyer"]}


def test_a_list_of_places_that_cannot_be_read_gives_nothing_there(stand_in, verifier_for):
    verifier = verifier_for(stand_in)
    for narrower in ["dam", ["dam"], {"dam": None}, {"dam": {}}]:
        token = stand_in.token(roles=["buyer"], projects=["dam"], atProject=narrower)
        assert missing(verifier, token, roles=["buyer"], project="dam") == {"roles": ["buyer"]}
    assert outcome(verifier, stand_in.token(projects="dam")) == "authentication_required"


def test_a_caller_has_their_modules(hub, app, verifier):
    hub.admin(f"/apps/{app}/presets", {"preset": "logistics", "module": "fleet"})
    assert send(verifier, hub.access_token(app, role="fleet:pmo-manager")).modules == ("fleet",)


def test_emergency_access_is_marked(hub, app, verifier):
    email = hub.person(app, "fitter")["email"]
    requests.post(
        f"{hub.issuer}/api/v1/me/emergency",
        json={"app": app, "justification": "The main pump has failed"},
        headers={"Authorization": f"Bearer {hub.sign_in(email, app)['access_token']}"},
    ).raise_for_status()
    caller = send(verifier, hub.sign_in(email, app)["access_token"])
    assert (caller.emergency, caller.roles) == (True, ("fitter", "buyer"))


def test_publishing_a_chart_makes_the_old_token_stale_and_the_next_has_the_new_role(hub, app, verifier):
    email = hub.register()["email"]
    positions = [
        {"id": "head", "title": "Plant Head", "plant": "north"},
        {"id": "crew", "title": "Operator", "plant": "north", "parent": "head"},
    ]
    hub.admin("/chart", {"positions": positions, "people": [{"email": email, "position": "crew"}]})
    for position, role in [("crew", "fitter"), ("head", "payer")]:
        roles = [{"role": role, "own": "plant"}]
        hub.admin(
            "/templates", {"holder": "position", "holder_id": position, "app": app, "roles": roles}, "PUT"
        )
    tokens = hub.sign_in(email, app)
    assert missing(verifier, tokens["access_token"], roles=["fitter"], plant="north") is None

    hub.admin("/chart", {"positions": positions, "people": [{"email": email, "position": "head"}]})
    eventually(lambda: outcome(verifier, tokens["access_token"]) == "token_expired")
    token = hub.refresh(tokens, app)["access_token"]
    assert send(verifier, token, require=Requirement(plant="north")).roles == ("payer",)


def test_a_decision_follows_the_persons_roles_there_and_the_apps_policies(hub, app, verifier, scattered):
    book = {"text": POLICIES, "resource": {"amount": "number"}, "context": {"urgent": "flag"}}
    hub.admin(f"/apps/{app}/policies", book, "PUT")
    usual = {"project": "dam", "resource": {"amount": 101}, "context": {"urgent": False}}

    def ask(**more):
        return verifier.decide(send(verifier, scattered), "orders:raise", **usual | more)

    assert ask() == Decision(
        allowed=False, basis="forbidden", policies=("limit",), message="That is over your limit."
    )
    assert not ask()
    assert ask(resource={"amount": 100})
    assert ask(context={"urgent": True})
    assert ask(project="road").basis == "no_permission"
    with pytest.raises(ValueError, match=r"cannot answer this question\. \w"):
        ask(project="")


def test_there_is_no_decision_for_an_api_token_or_without_the_hub(own_hub, verifier_for):
    verifier, needs = verifier_for(own_hub), Requirement(permissions=["reports:read"])
    machine = send(verifier, own_hub.api_token("reports:read")["token"], require=needs)
    assert refusal_of(verifier.decide, machine, "reports:read").code == "insufficient_permissions"
    person = send(verifier, own_hub.access_token())
    own_hub.stop()
    assert refusal_of(verifier.decide, person, "reports:read").code == "hub_unavailable"
