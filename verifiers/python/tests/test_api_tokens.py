"""API tokens at a real hub: their rates, their standing, and floods of made-up ones."""

import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest

from fieldpass_verifier import Requirement
from kit.calls import outcome, send
from kit.demo import Demo
from kit.waiting import eventually, refusal_of

READ = Requirement(permissions=["reports:read"])


def made_up():
    return f"chub_api_{secrets.token_urlsafe(32)}"


@pytest.fixture
def limited_hub(tmp_path):
    demo = Demo(tmp_path / "hub", FIELDPASS_LIMITS__SERVICE_TOKEN="100")
    yield demo
    demo.stop()


def test_the_hub_counts_every_use_allowed_or_not_and_a_session_is_no_use(hub, verifier):
    made = hub.api_token("reports:read")
    assert [outcome(verifier, made["token"], require=READ) for _ in range(5)] == ["accepted"] * 5
    assert outcome(verifier, made["token"]) == "insufficient_permissions"
    assert refusal_of(verifier.verify_session, made["token"], READ).code == "authentication_required"
    assert hub.admin(f"/api-tokens/{made['id']}", method="GET")["usage"]["last_30_days"] == 6


def test_a_token_that_had_to_be_approved_has_its_own_rate_and_tier(hub, verifier):
    token = hub.api_token("plants:coords", rate_tier=2)["token"]
    needs = Requirement(permissions=["plants:coords"], tier="confidential")
    headers = send(verifier, token, require=needs).reply_headers
    assert (headers["X-RateLimit-Limit"], headers["X-RateLimit-Remaining"]) == ("600", "599")


def test_a_caller_that_will_not_wait_is_suspended_until_the_token_is_resumed(hub, verifier):
    made, seen = hub.api_token("reports:read"), []

    def is_shut_out():
        seen.extend(outcome(verifier, made["token"], require=READ) for _ in range(5))
        return seen[-1] == "authentication_required"

    # A strike takes a ten-second window of its own, so this lasts for three of them.
    eventually(is_shut_out, 180)
    assert list(dict.fromkeys(seen)) == ["accepted", "rate_limited", "authentication_required"]
    assert hub.admin(f"/api-tokens/{made['id']}", method="GET")["status"] == "suspended"
    hub.admin(f"/api-tokens/{made['id']}/resume")
    assert outcome(verifier, made["token"], require=READ) in ("accepted", "rate_limited")


def test_what_is_not_shaped_like_a_token_is_refused_without_the_hub(own_hub, verifier_for):
    verifier = verifier_for(own_hub)
    assert outcome(verifier, made_up()) == "authentication_required"
    own_hub.stop()
    for junk in ["chub_api_", made_up()[:-1], made_up() + "x", made_up()[:-1] + "!", made_up()[:-1] + "é"]:
        assert outcome(verifier, junk) == "authentication_required"
    assert outcome(verifier, made_up()) == "hub_unavailable"


def test_a_flood_of_made_up_tokens_shuts_out_neither_a_known_caller_nor_the_feed(limited_hub, verifier_for):
    hub, workers = limited_hub, [verifier_for(limited_hub), verifier_for(limited_hub)]
    token, leaver = hub.api_token("reports:read")["token"], hub.person()
    session = hub.sign_in(leaver["email"])["access_token"]
    for _ in range(4):
        assert [outcome(worker, token, require=READ) for worker in workers] == ["accepted"] * 2
        with ThreadPoolExecutor(8) as flood:
            answers = set(flood.map(lambda worker: outcome(worker, made_up()), workers * 200))
        assert answers - {"authentication_required"} == {"hub_unavailable"}
    hub.disable(leaver)
    eventually(lambda: outcome(workers[0], session) == "authentication_required")


def test_a_new_token_gets_in_once_the_allowance_is_renewed(stand_in, verifier_for, clock):
    asked = "/api/v1/tokens/validate"
    stand_in.faults[asked] = lambda _: (200, {"active": False})
    stand_in.screen = lambda path, token, headers: headers.update(
        {"X-RateLimit-Limit": "100", "X-RateLimit-Remaining": "75", "X-RateLimit-Reset": str(2**40)}
        if path == asked
        else {}
    )
    verifier = verifier_for(stand_in)
    assert outcome(verifier, made_up()) == "authentication_required"
    assert refusal_of(send, verifier, made_up()).status == 503
    clock.monotonic += 60
    assert outcome(verifier, made_up()) == "authentication_required"
    assert stand_in.asked.count(asked) == 2
