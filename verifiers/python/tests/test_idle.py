from kit.calls import URL, outcome, proof, refusal
from kit.waiting import eventually

MINUTE = 60


def test_there_is_no_idle_timeout_unless_it_is_turned_on(hub, verifier_for, clock):
    app = hub.add_app(access_seconds=60 * MINUTE)
    verifier, token = verifier_for(hub, app), hub.access_token(app)
    assert outcome(verifier, token) == "accepted"
    clock.wall = 50 * MINUTE
    assert outcome(verifier, token) == "accepted"


def test_fifteen_idle_minutes_end_the_sign_in_at_the_hub_too(hub, verifier_for, clock):
    app = hub.add_app(access_seconds=60 * MINUTE)
    verifier, email = verifier_for(hub, app, idle_timeout=True), hub.person(app)["email"]
    tokens = hub.sign_in(email, app)
    for minutes in (0, 14, 28):
        clock.wall = minutes * MINUTE
        assert outcome(verifier, tokens["access_token"]) == "accepted"

    clock.wall = 43 * MINUTE
    tokens = hub.refresh(tokens, app)
    refused = refusal(verifier, tokens["access_token"])
    assert (refused.code, "idle" in refused.detail) == ("authentication_required", True)
    eventually(lambda: "has ended" in refusal(verifier, tokens["access_token"]).detail)
    assert hub.refresh(tokens, app)["error"] == "invalid_grant"
    assert outcome(verifier, hub.sign_in(email, app)["access_token"]) == "accepted"


def test_an_idle_sign_in_stays_refused_though_the_hub_cannot_be_told(own_hub, verifier_for, clock, caplog):
    verifier, token = verifier_for(own_hub, idle_timeout=2 * MINUTE), own_hub.access_token()
    assert outcome(verifier, token) == "accepted"
    own_hub.stop()
    for clock.wall in (2 * MINUTE, 2 * MINUTE, 0):
        assert "idle" in refusal(verifier, token).detail
    eventually(lambda: "Could not end an idle sign-in" in caplog.text)
    assert token not in caplog.text


def test_a_request_with_a_bad_proof_is_not_activity(hub, verifier_for, clock, key):
    verifier, token = verifier_for(hub, idle_timeout=2 * MINUTE), hub.access_token(key=key)
    assert outcome(verifier, token, proof(key, token)) == "accepted"
    clock.wall = MINUTE
    assert outcome(verifier, token, "rubbish") == "authentication_required"
    clock.wall = 2 * MINUTE
    assert "idle" in refusal(verifier, token, proof(key, token)).detail


def test_a_device_never_idles_out(hub, phone, verifier_for, clock):
    verifier = verifier_for(hub, "field", idle_timeout=MINUTE)
    for clock.wall in (0, 2 * MINUTE):
        assert outcome(verifier, *phone.credentials("GET", URL)) == "accepted"
