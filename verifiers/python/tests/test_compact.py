"""Tokens for people with roles in many places, in this verifier and in the first release."""

import hashlib
import importlib
import json
import os
import subprocess
import zlib
from pathlib import Path
from typing import NamedTuple

import pytest
import requests
from joserfc import jws, jwt
from joserfc.errors import UnsupportedHeaderError
from joserfc.jwk import KeySet
from joserfc.registry import HeaderParameter

from fieldpass_verifier import Requirement
from kit.calls import encode, outcome, part, send
from kit.waiting import eventually

RELEASE = "4eb8fcb6df8e04fb10b54f2984baad4d73436168"
ROOT = Path(__file__).parents[3]
VALIDATE = "/api/v1/tokens/validate"
APPROVE = {"permissions": ["approve:work-orders"]}
INCOMPRESSIBLE = ["p" + encode(hashlib.sha512(bytes([number])).digest())[:60] for number in range(80)]
READER = {"claims": {"roles": [], "permissions": ["reports:read"]}, "places": []}


class Holder(NamedTuple):
    """A site manager at `north`, who is an inventory manager at many other places."""

    person: dict
    token: str
    elsewhere: dict


def holder(hub, app, kind, places):
    person = hub.person(app, "site-manager", "north")
    rows = "".join(f"{person['email']},{app},inventory-manager,{place}\n" for place in places)
    hub.admin("/imports/users", f"email,app,role,{'plant' if kind == 'plant' else 'in_project'}\n{rows}")
    return Holder(person, hub.sign_in(person["email"], app)["access_token"], {kind: places[-1]})


@pytest.fixture(scope="module")
def app(hub):
    app = hub.add_app()
    hub.admin(f"/apps/{app}/presets", {"preset": "maintenance"})
    return app


@pytest.fixture(scope="module")
def holders(hub, app):
    plants = [f"plant-{number}" for number in range(70)]
    for plant in plants:
        hub.admin("/plants", {"id": plant, "name": plant})
    return {
        "plain": holder(hub, app, "plant", plants[:1]),
        "packed": holder(hub, app, "plant", plants),
        "reference": holder(hub, app, "project", INCOMPRESSIBLE),
    }


@pytest.fixture
def released(tmp_path, monkeypatch):
    """The first release's package, from its commit."""
    source = f"{RELEASE}:verifiers/python/src/fieldpass_verifier"
    archive = subprocess.run(["git", "archive", "--prefix=released/", source], cwd=ROOT, capture_output=True)
    if archive.returncode != 0 and os.environ.get("CI") != "true":
        pytest.skip("this checkout lacks the release's commit")
    assert archive.returncode == 0, "this checkout lacks the release's commit, and CI skips nothing"
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module("released")


@pytest.mark.parametrize("form", ["plain", "packed", "reference"])
def test_each_form_gives_the_hubs_claims_and_a_role_counts_only_in_its_place(
    hub, app, holders, verifier_for, form
):
    verifier = verifier_for(hub, app)
    _, token, elsewhere = holders[form]
    assert part(token, 0).get("accessForm", "plain") == form
    assert len(token) <= 6144
    caller = send(verifier, token, require=Requirement(**APPROVE, plant="north"))
    service = {"Authorization": f"Bearer {hub.options(app)['service_token']}"}
    from_hub = requests.post(hub.issuer + VALIDATE, json={"token": token}, headers=service).json()
    assert {**caller.claims, "active": True, "token_type": "Bearer"} == from_hub
    send(verifier, token, require=Requirement(roles=["inventory-manager"], **elsewhere))
    for place in [elsewhere, {"plant": "south"}]:
        assert outcome(verifier, token, require=Requirement(**APPROVE, **place)) == "insufficient_permissions"


def test_a_jwt_library_that_was_not_told_of_the_compact_forms_refuses_them(hub, holders):
    keys = KeySet.import_key_set(requests.get(f"{hub.issuer}/.well-known/jwks.json").json())
    jwt.decode(holders["plain"].token, keys)
    for form in ["packed", "reference"]:
        with pytest.raises(UnsupportedHeaderError):
            jwt.decode(holders[form].token, keys)


def test_the_first_release_takes_a_plain_token_and_refuses_a_compact_one(hub, app, holders, released):
    verifier = released.Verifier(**hub.options(app), timeout=30)
    try:
        verifier.verify_session(holders["plain"].token, released.Requirement(**APPROVE, plant="north"))
        for form in ["packed", "reference"]:
            with pytest.raises(released.Refusal) as refused:
                verifier.verify_session(holders[form].token)
            assert refused.value.code == "authentication_required"
    finally:
        verifier.close()


def test_a_reference_token_that_was_looked_up_still_ends_with_its_sign_in(hub, app, verifier_for):
    verifier = verifier_for(hub, app)
    person, token, _ = holder(hub, app, "project", INCOMPRESSIBLE)
    assert outcome(verifier, token) == "accepted"
    hub.disable(person)
    eventually(lambda: outcome(verifier, token) == "authentication_required")


def pack(content):
    return encode(zlib.compress(json.dumps(content).encode(), wbits=-zlib.MAX_WBITS))


def compact(stand_in, form, parameter="accessForm", **more):
    plain = stand_in.token(roles=None, permissions=None, plants=None, **more)
    header = part(plain, 0) | {"crit": [parameter], parameter: form}
    registry = jws.JWSRegistry({parameter: HeaderParameter("The form", "str")})
    return jwt.encode(header, part(plain, 1), stand_in.keys[0], registry=registry)


def test_the_hub_is_asked_once_for_each_reference_token_and_its_failure_signs_nobody_out(
    stand_in, verifier_for
):
    verifier = verifier_for(stand_in)
    live, stale = compact(stand_in, "reference"), compact(stand_in, "reference", jti="two")
    assert outcome(verifier, live) == "hub_unavailable"

    stand_in.faults[VALIDATE] = lambda _: (200, {"active": True, "access": pack(READER)})
    assert [send(verifier, live).permissions for _ in range(3)] == [("reports:read",)] * 3
    stand_in.faults[VALIDATE] = lambda _: (200, {"active": False})
    assert [outcome(verifier, stale) for _ in range(3)] == ["token_expired"] * 3
    assert stand_in.asked.count(VALIDATE) == 3


def test_a_malformed_compact_token_or_one_of_an_unknown_form_is_refused(stand_in, verifier_for):
    verifier = verifier_for(stand_in)
    assert outcome(verifier, compact(stand_in, "packed", access=pack(READER))) == "accepted"
    for token in [
        compact(stand_in, "folded", access=pack(READER)),
        compact(stand_in, "packed", "otherForm", access=pack(READER)),
        compact(stand_in, "packed"),
        compact(stand_in, "packed", access="not-deflate"),
        compact(stand_in, "packed", access=pack([])),
        compact(stand_in, "packed", access=pack(READER | {"places": [{"ids": {"plants": "north"}}]})),
        compact(stand_in, "packed", access=pack(READER | {"claims": {}})),
    ]:
        assert outcome(verifier, token) == "authentication_required"
