import threading
from concurrent.futures import ThreadPoolExecutor

from kit.calls import outcome, refusal
from kit.stand_in import FEED, KEYS, new_key
from kit.waiting import eventually


def test_rotation_after_a_leak_withdraws_the_key_and_signs_nobody_out(own_hub, verifier_for):
    verifier = verifier_for(own_hub)
    tokens = own_hub.sign_in("op1.north@example.com")
    assert outcome(verifier, tokens["access_token"]) == "accepted"
    own_hub.rotate_keys()
    eventually(lambda: "signing key is not in use" in str(refusal(verifier, tokens["access_token"])))
    assert outcome(verifier, tokens["access_token"]) == "token_expired"
    assert outcome(verifier, own_hub.refresh(tokens)["access_token"]) == "accepted"


def test_a_key_is_dropped_even_if_its_successor_cannot_be_fetched(stand_in, verifier_for):
    verifier, token = verifier_for(stand_in), stand_in.token()
    assert outcome(verifier, token) == "accepted"
    stand_in.faults[KEYS] = lambda _: (503, {})
    stand_in.keys = [new_key()]
    eventually(lambda: outcome(verifier, token) != "accepted")
    assert outcome(verifier, stand_in.token()) == "hub_unavailable"
    stand_in.faults.clear()
    eventually(lambda: outcome(verifier, stand_in.token()) == "accepted")


def test_a_slow_fetch_does_not_bring_a_withdrawn_key_back(stand_in, verifier_for):
    kept, leaked = new_key(), stand_in.keys[0]
    stand_in.keys.append(kept)
    verifier, token = verifier_for(stand_in), stand_in.token(leaked)
    assert outcome(verifier, token) == "accepted"
    keys, fetching, answer = verifier._poller().keys, threading.Event(), threading.Event()

    def slow(_):
        fetching.set()
        answer.wait()
        return 200, {"keys": [leaked.as_dict(), kept.as_dict()]}

    stand_in.faults[KEYS] = slow
    with ThreadPoolExecutor() as threads:
        threads.submit(outcome, verifier, stand_in.token(new_key()))
        eventually(fetching.is_set)
        stand_in.keys = [kept]
        eventually(lambda: leaked.kid not in keys._keys)
        # With the feed silent, nothing could drop the key a second time.
        verifier.close()
        answer.set()
    assert list(keys._keys) == [kept.kid]


def test_a_key_that_the_feed_has_not_named_yet_is_fetched(stand_in, verifier_for):
    verifier = verifier_for(stand_in)
    assert outcome(verifier, stand_in.token()) == "accepted"
    stand_in.faults[FEED] = lambda _: (503, {})
    polls = stand_in.asked.count(FEED)
    eventually(lambda: stand_in.asked.count(FEED) > polls)
    stand_in.keys = [new_key()]
    assert outcome(verifier, stand_in.token()) == "accepted"


def test_unknown_keys_cost_the_hub_one_fetch_in_a_while(stand_in, verifier_for, clock):
    clock.elapsed = lambda: clock.monotonic
    verifier = verifier_for(stand_in)
    assert outcome(verifier, stand_in.token()) == "accepted"
    for fetches in (2, 3):
        assert {outcome(verifier, stand_in.token(new_key())) for _ in range(20)} == {"token_expired"}
        assert stand_in.asked.count(KEYS) == fetches
        clock.monotonic += 11
