import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from joserfc.jwk import ECKey, RSAKey

from kit.calls import URL, outcome, proof, refusal, send
from kit.waiting import eventually, refusal_of

BAD_PROOF = 'DPoP error="invalid_dpop_proof"'


@pytest.fixture
def token(hub, key):
    return hub.access_token(key=key)


def challenge(*args, **kwargs):
    refused = refusal(*args, **kwargs)
    assert (refused.status, refused.code) == (401, "authentication_required")
    return refused.headers["WWW-Authenticate"].split(",")[0]


def test_the_agents_headers_work_once(hub, phone, verifier_for):
    verifier = verifier_for(hub, "field")
    credentials = phone.credentials("POST", f"{URL}?page=2")
    caller = send(verifier, *credentials, method="POST", url=f"{URL}?page=2")
    assert (caller.email, caller.device, caller.plants) == (phone.operator["email"], phone.id, ("north",))
    assert challenge(verifier, *credentials, method="POST") == BAD_PROOF


def test_a_revoked_device_is_refused(hub, phone, verifier_for):
    verifier = verifier_for(hub, "field")
    assert outcome(verifier, *phone.credentials("GET", URL)) == "accepted"
    token, unused = phone.credentials("GET", URL)
    hub.admin(f"/devices/{phone.id}/revoke", {"reason": "lost"})
    eventually(lambda: "has ended" in refusal(verifier, token, scheme="DPoP").detail)
    assert challenge(verifier, token, unused) == 'DPoP error="invalid_token"'


def test_a_bound_token_is_refused_as_bearer_and_in_a_session(verifier, key, token):
    assert challenge(verifier, token) == 'Bearer error="invalid_token"'
    assert challenge(verifier, token, proof(key, token), scheme="Bearer") == 'Bearer error="invalid_token"'
    assert refusal_of(verifier.verify_session, token).code == "authentication_required"


def test_an_unbound_token_is_refused_as_dpop(hub, verifier, key):
    token = hub.access_token()
    assert challenge(verifier, token, proof(key, token)) == 'DPoP error="invalid_token"'


def test_another_keys_proof_is_refused(verifier, token):
    assert (
        challenge(verifier, token, proof(ECKey.generate_key("P-256"), token)) == 'DPoP error="invalid_token"'
    )


def test_a_proof_with_a_wrong_claim_is_refused(verifier, key, token):
    assert outcome(verifier, token, proof(key, token)) == "accepted"
    for change in [
        {"htm": "POST"},
        {"htu": f"{URL}/other"},
        {"htu": URL.replace("https", "http")},
        {"htu": URL.replace("app.", "other.")},
        {"htu": URL.replace(".com", ".com:8443")},
        {"htu": "/reports"},
        {"ath": "another"},
        {"iat": time.time() - 400},
        {"iat": time.time() + 400},
        {"iat": float("nan")},
        *({name: None} for name in ("htm", "htu", "ath", "iat", "jti")),
    ]:
        assert challenge(verifier, token, proof(key, token, **change)) == BAD_PROOF, change


def test_a_proof_with_a_wrong_header_is_refused(verifier, key, token):
    for bad in [
        proof(key, token, {"typ": "JWT"}),
        proof(key, token, {"typ": None}),
        proof(key, token, {"jwk": None}),
        proof(key, token, {"jwk": key.as_dict(private=True)}),
        proof(key, token, {"jwk": {"kty": "EC", "crv": "P-256", "x": "AA", "y": "AA"}}),
        proof(ECKey.generate_key("P-256"), token, {"jwk": key.as_dict()}),
        proof(ECKey.generate_key("P-384"), token, {"alg": "ES384"}),
        proof(RSAKey.generate_key(2048), token, {"alg": "RS256", "jwk": key.as_dict()}),
        "rubbish",
    ]:
        assert challenge(verifier, token, bad) == BAD_PROOF, bad


def test_there_must_be_exactly_one_proof(verifier, key, token):
    two = proof(key, token), proof(key, token)
    assert challenge(verifier, token, scheme="DPoP") == BAD_PROOF
    assert challenge(verifier, token, *two) == BAD_PROOF
    assert challenge(verifier, token, ",".join(two)) == BAD_PROOF


def test_an_equal_url_in_another_spelling_passes(verifier, key, token):
    spelling = "HTTPS://App.Example.com:443/%72eports"
    assert outcome(verifier, token, proof(key, token, htu=spelling)) == "accepted"


def test_behind_a_proxy_the_proof_names_the_public_url(hub, verifier_for, key, token):
    verifier = verifier_for(hub, public_url="https://app.example.com/")
    inner = "http://127.0.0.1:8000/reports"
    assert outcome(verifier, token, proof(key, token), url=inner) == "accepted"
    assert challenge(verifier, token, proof(key, token, htu=inner), url=inner) == BAD_PROOF


def test_a_proof_that_is_dated_ahead_is_remembered_while_it_is_in_time(hub, verifier_for, clock, key, token):
    verifier = verifier_for(hub, max_silence=3600)
    early = proof(key, token, iat=time.time() + 290)
    assert outcome(verifier, token, early) == "accepted"
    clock.wall = clock.monotonic = 500
    assert refusal(verifier, token, early).detail == "The proof was used before."


def test_one_of_several_requests_with_the_same_proof_passes(verifier, key, token):
    same = proof(key, token)
    with ThreadPoolExecutor(8) as threads:
        outcomes = list(threads.map(lambda _: outcome(verifier, token, same), range(16)))
    assert outcomes.count("accepted") == 1
