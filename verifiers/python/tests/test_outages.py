import logging

import pytest

from fieldpass_verifier import Requirement, Verifier
from kit.calls import outcome, refusal
from kit.stand_in import DISCOVERY, FEED
from kit.waiting import eventually


def test_five_minutes_without_the_hub_refuse_everything_until_it_is_back(own_hub, verifier_for, clock):
    verifier, token = verifier_for(own_hub), own_hub.access_token()
    assert outcome(verifier, token) == "accepted"
    own_hub.stop()
    clock.monotonic = 200
    assert outcome(verifier, token) == "accepted"

    clock.monotonic = 600
    refused = refusal(verifier, token)
    assert (refused.status, refused.code, refused.headers["Retry-After"]) == (503, "hub_unavailable", "5")
    assert "WWW-Authenticate" not in refused.headers
    assert outcome(verifier, "rubbish") == "hub_unavailable"

    own_hub.start()
    eventually(lambda: outcome(verifier, token) == "accepted")


def test_a_verifier_that_starts_before_the_hub_accepts_nothing_until_it_is_up(own_hub, verifier_for):
    token = own_hub.access_token()
    own_hub.stop()
    verifier = verifier_for(own_hub, timeout=0.5)
    assert outcome(verifier, token) == "hub_unavailable"
    own_hub.start()
    eventually(lambda: outcome(verifier, token) == "accepted")


def test_an_api_token_is_not_called_invalid_while_the_hub_is_down(own_hub, verifier_for, caplog):
    verifier, token = verifier_for(own_hub), own_hub.api_token("reports:read")["token"]
    needs = Requirement(permissions=["reports:read"])
    assert outcome(verifier, token, require=needs) == "accepted"
    own_hub.stop()
    assert outcome(verifier, token, require=needs) == "hub_unavailable"
    assert "Could not check an API token" in caplog.text
    assert token not in caplog.text


def test_a_revoked_service_token_is_logged_without_the_token(hub, verifier_for, caplog):
    caplog.set_level(logging.DEBUG)
    app = hub.add_app()
    token = hub.access_token(app)
    hub.admin(f"/apps/{app}/service-tokens/{hub.apps[app]['service_token_id']}/revoke", {"reason": "leaked"})
    assert outcome(verifier_for(hub, app, timeout=0.5), token) == "hub_unavailable"
    eventually(lambda: "the service token is wrong or revoked" in caplog.text)
    assert hub.apps[app]["service_token"] not in caplog.text
    assert token not in caplog.text


def test_another_apps_service_token_lets_nobody_in(hub, verifier_for, caplog):
    app, other = hub.add_app(), hub.add_app()
    verifier = verifier_for(hub, app, service_token=hub.apps[other]["service_token"], timeout=0.5)
    assert outcome(verifier, hub.access_token(app)) == "hub_unavailable"
    eventually(lambda: "the service token is another app's" in caplog.text)


def test_the_issuer_is_compared_exactly(hub, verifier_for, caplog):
    verifier = verifier_for(hub, issuer=hub.issuer.replace("127.0.0.1", "localhost"), timeout=0.5)
    assert outcome(verifier, hub.access_token()) == "hub_unavailable"
    eventually(lambda: f"the hub calls itself '{hub.issuer}'" in caplog.text)


def test_a_jump_of_the_wall_clock_is_no_outage(stand_in, verifier_for, clock):
    verifier, token = verifier_for(stand_in), stand_in.token()
    assert outcome(verifier, token) == "accepted"
    stand_in.faults[FEED] = lambda _: (503, {})
    clock.wall = 600
    assert outcome(verifier, token) == "accepted"


def test_a_poll_that_is_never_answered_is_given_up_and_made_again(stand_in, verifier_for):
    verifier, token = verifier_for(stand_in, max_silence=3, timeout=0.5), stand_in.token()
    eventually(lambda: outcome(verifier, token) == "accepted")

    def hang_once(_):
        stand_in.faults.clear()
        stand_in.revoke("sign-in")
        stand_in.closing.wait()

    stand_in.faults[FEED] = hang_once
    eventually(lambda: outcome(verifier, token) == "authentication_required")


@pytest.mark.parametrize(
    "answer",
    [
        (200, "<html>"),
        (200, {"items": [], "key_ids": []}),
        (200, {"items": [{"sid": "sign-in"}], "next_cursor": "1", "key_ids": []}),
        (410, {"code": "cursor_reset"}),
        (307, "/elsewhere"),
    ],
    ids=str,
)
def test_a_bad_answer_counts_as_silence(stand_in, verifier_for, clock, answer):
    verifier, token = verifier_for(stand_in), stand_in.token()
    assert outcome(verifier, token) == "accepted"
    stand_in.faults[FEED] = lambda _: answer
    polls = stand_in.asked.count(FEED)
    eventually(lambda: stand_in.asked.count(FEED) > polls)
    clock.monotonic = 301
    eventually(lambda: stand_in.asked.count(FEED) > polls + 2)
    assert outcome(verifier, token) == "hub_unavailable"
    assert set(stand_in.asked) == {DISCOVERY, FEED, "/keys"}
    stand_in.faults.clear()
    eventually(lambda: outcome(verifier, token) == "accepted")


def test_keys_are_fetched_only_from_a_safe_address(stand_in, verifier_for, caplog):
    stand_in.metadata["jwks_uri"] = stand_in.metadata["jwks_uri"].replace("http", "ftp")
    assert outcome(verifier_for(stand_in, timeout=0.5), stand_in.token()) == "hub_unavailable"
    eventually(lambda: "jwks_uri is not an https URL" in caplog.text)


def test_a_closed_verifier_refuses_everything(stand_in, verifier_for):
    verifier = verifier_for(stand_in)
    assert outcome(verifier, stand_in.token()) == "accepted"
    verifier.close()
    assert outcome(verifier, stand_in.token()) == "hub_unavailable"


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"issuer": "http://id.example.com"}, "https"),
        ({"issuer": "http://127.0.0.1.example.com"}, "https"),
        ({"issuer": "id.example.com"}, "https"),
        ({"issuer": "https://id.example.com/"}, "trailing slash"),
        ({"app": ""}, "app's id"),
        ({"service_token": "hidden\n"}, "line break"),
        ({"service_token_store": ""}, "path"),
        ({"service_token_store": {}}, "load and save"),
        ({"public_url": "app.example.com"}, "whole URL"),
        ({"max_silence": 0}, "max_silence"),
    ],
)
def test_a_bad_option_is_an_error_before_any_contact(option, message):
    with pytest.raises(ValueError, match=message) as raised:
        Verifier(**{"issuer": "https://127.0.0.1", "app": "portal", "service_token": "hidden", **option})
    assert "hidden" not in str(raised.value)
