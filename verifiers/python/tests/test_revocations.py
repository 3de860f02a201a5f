import shutil
import threading

from fieldpass_verifier import Requirement
from kit.calls import outcome, refusal, send
from kit.stand_in import FEED
from kit.waiting import eventually


def test_a_disabled_person_is_refused_and_nobody_else(hub, verifier):
    person, colleague = hub.person(), hub.access_token()
    token = hub.sign_in(person["email"])["access_token"]
    assert outcome(verifier, token) == "accepted"
    hub.disable(person)
    eventually(lambda: outcome(verifier, token) == "authentication_required")
    assert outcome(verifier, colleague) == "accepted"


def test_a_new_verifier_never_accepts_what_ended_before_it_started(hub, verifier):
    person = hub.person()
    token = hub.sign_in(person["email"])["access_token"]
    hub.disable(person)
    assert outcome(verifier, token) == "authentication_required"


def test_a_role_change_asks_for_a_refresh_that_brings_the_new_role(hub, verifier):
    person = hub.person()
    tokens = hub.sign_in(person["email"])
    assert send(verifier, tokens["access_token"]).roles == ("member",)
    hub.change_role(person, "admin")
    eventually(lambda: outcome(verifier, tokens["access_token"]) == "token_expired")
    fresh = hub.refresh(tokens)["access_token"]
    assert send(verifier, fresh, require=Requirement(roles=["admin"])).roles == ("admin",)


def test_after_a_restore_what_ended_stays_ended_and_versions_go_back(own_hub, verifier_for, tmp_path):
    hub, verifier = own_hub, verifier_for(own_hub)
    leaver, mover, later = hub.person(), hub.person(), hub.person()
    left, moved, leaves_later = (
        hub.sign_in(each["email"])["access_token"] for each in (leaver, mover, later)
    )
    hub.stop()
    shutil.copytree(hub.data, tmp_path / "backup")
    hub.start()
    hub.disable(leaver)
    hub.change_role(mover, "admin")
    eventually(lambda: outcome(verifier, moved) == "token_expired")

    # The journal goes back too, so only the verifier remembers the leaver.
    hub.stop()
    shutil.rmtree(hub.data)
    shutil.copytree(tmp_path / "backup", hub.data)
    hub.start()
    eventually(lambda: outcome(verifier, moved) == "accepted")
    assert outcome(verifier, left) == "authentication_required"
    hub.disable(later)
    eventually(lambda: outcome(verifier, leaves_later) == "authentication_required")


def test_stale_entries_hold_until_the_feed_has_been_read_again(stand_in, verifier_for):
    verifier, rereading = verifier_for(stand_in), threading.Event()
    stand_in.revoke("sign-in", "stale", min_ver=2)
    assert outcome(verifier, stand_in.token()) == "token_expired"

    def restored(query):
        if "after" in query:
            return 410, {"code": "cursor_reset"}
        rereading.set()
        return 503, {}

    stand_in.faults[FEED] = restored
    eventually(rereading.is_set)
    assert outcome(verifier, stand_in.token()) == "token_expired"


def test_nothing_is_accepted_before_the_last_page(stand_in, verifier_for):
    for number in range(2500):
        stand_in.revoke(f"sign-in {number}")
    stuck = threading.Event()

    def withhold_the_last_page(query):
        if query.get("after") == "2000":
            stuck.set()
            return 503, {}
        return None

    stand_in.faults[FEED] = withhold_the_last_page
    verifier = verifier_for(stand_in, timeout=0.5)
    verifier.start()
    eventually(stuck.is_set)
    assert outcome(verifier, stand_in.token()) == "hub_unavailable"
    stand_in.faults.clear()
    eventually(lambda: outcome(verifier, stand_in.token()) == "accepted")
    assert "has ended" in refusal(verifier, stand_in.token(sid="sign-in 2499")).detail


def test_an_older_stale_item_does_not_lower_the_version(stand_in, verifier_for):
    stand_in.revoke("sign-in", "stale", min_ver=3)
    stand_in.revoke("sign-in", "stale", min_ver=2)
    verifier = verifier_for(stand_in)
    assert [outcome(verifier, stand_in.token(ver=ver)) for ver in (2, 3)] == ["token_expired", "accepted"]


def test_entries_are_forgotten_once_they_expire(stand_in, verifier_for, clock):
    stand_in.revoke("ended")
    stand_in.revoke("stale", "stale", min_ver=2)
    verifier = verifier_for(stand_in)
    # No real token outlives its entry. These do, to show when the entry goes.
    tokens = [stand_in.token(sid=sid, exp=2**40) for sid in ("ended", "stale")]
    verifier.start()
    clock.wall, clock.monotonic = 23 * 3600, 61
    polls = stand_in.asked.count(FEED)
    eventually(lambda: stand_in.asked.count(FEED) > polls + 1)
    assert [outcome(verifier, token) for token in tokens] == ["authentication_required", "token_expired"]
    clock.wall = 25 * 3600
    clock.monotonic += 61
    eventually(lambda: [outcome(verifier, token) for token in tokens] == ["accepted"] * 2)
