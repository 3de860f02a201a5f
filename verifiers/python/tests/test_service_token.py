"""Rotating the service token.

A real hub leaves a token 48 hours once its successor has been fetched, which makes it due.
Only a stand-in can make months pass.
"""

import re
import shutil

import pytest
import requests

from fieldpass_verifier import Requirement
from kit.ageing import Ageing
from kit.calls import outcome
from kit.waiting import eventually


class FlakyStore:
    text = None
    refuses = None

    def load(self):
        return self.text

    def save(self, text):
        if self.refuses and self.refuses in text:
            raise OSError(f"cannot write {text}")
        self.text = text


@pytest.fixture
def file(tmp_path):
    (tmp_path / "kept").mkdir()
    return tmp_path / "kept" / "service-token"


@pytest.fixture
def ageing(stand_in):
    rules = Ageing()
    stand_in.screen = rules.screen
    return rules


@pytest.fixture
def start(stand_in, ageing, verifier_for):
    def started(store=None):
        verifier = verifier_for(stand_in, service_token="chub_svc_0", service_token_store=store)
        assert outcome(verifier, stand_in.token()) == "accepted"
        return verifier

    return started


def holds(file, token):
    return file.exists() and f'"{token}"' in file.read_text()


def fetch_next(hub, app="portal"):
    headers = {"Authorization": f"Bearer {hub.apps[app]['service_token']}"}
    return requests.post(f"{hub.issuer}/api/v1/apps/{app}/service-token/rotate", headers=headers).json()[
        "token"
    ]


def test_workers_whose_first_reply_was_lost_all_get_the_successor_in_a_private_file(
    own_hub, verifier_for, file
):
    successor = fetch_next(own_hub)
    workers = [verifier_for(own_hub, service_token_store=file, max_silence=15) for _ in range(3)]
    for worker in workers:
        worker.start()
    eventually(lambda: holds(file, successor) and list(file.parent.iterdir()) == [file])
    assert file.stat().st_mode & 0o777 == 0o600
    token, needs = own_hub.api_token("reports:read")["token"], Requirement(permissions=["reports:read"])
    assert [outcome(worker, token, require=needs) for worker in workers] == ["accepted"] * 3


def test_a_hub_restored_to_before_a_rotation_does_not_lock_the_app_out(own_hub, verifier_for, file, tmp_path):
    own_hub.stop()
    shutil.copytree(own_hub.data, tmp_path / "backup")
    own_hub.start()
    successor, before = fetch_next(own_hub), verifier_for(own_hub, service_token_store=file)
    before.start()
    eventually(lambda: holds(file, successor))
    before.close()
    own_hub.stop()
    shutil.rmtree(own_hub.data)
    shutil.copytree(tmp_path / "backup", own_hub.data)
    own_hub.start()
    assert outcome(verifier_for(own_hub, service_token_store=file), own_hub.access_token()) == "accepted"


def test_a_new_token_in_the_settings_takes_over_from_a_revoked_one_in_the_file(hub, verifier_for, file):
    app = hub.add_app()
    successor = fetch_next(hub, app)
    verifier_for(hub, app, service_token_store=str(file)).start()
    eventually(lambda: holds(file, successor))
    hub.admin(f"/apps/{app}/service-tokens/{hub.apps[app]['service_token_id']}/revoke", {"reason": "leaked"})
    new = hub.admin(f"/apps/{app}/service-tokens")["token"]
    redeployed = verifier_for(hub, app, service_token=new, service_token_store=file)
    assert outcome(redeployed, hub.access_token(app)) == "accepted"


def test_it_rotates_under_30_days_again_and_again_and_a_restart_goes_on(ageing, start, file, caplog):
    ageing.pass_days(59)
    first = start(file)
    ageing.sees("chub_svc_0")
    assert len(ageing.ends) == 1
    for days, token in [(2, "chub_svc_1"), (61, "chub_svc_2")]:
        ageing.pass_days(days)
        ageing.sees(token)
    eventually(lambda: holds(file, "chub_svc_2"))
    first.close()
    ageing.pass_days(3)
    start(file)
    assert "service token" not in caplog.text


def test_a_worker_that_slept_through_the_overlap_takes_the_token_that_another_saved(ageing, start):
    store, late = FlakyStore(), FlakyStore()
    ageing.pass_days(61)
    other = start(store)
    ageing.sees("chub_svc_1")
    other.close()
    ageing.pass_days(3)
    texts = iter([None])
    late.load = lambda: next(texts, store.text)
    start(late)
    ageing.sees("chub_svc_1")


def test_a_lost_reply_is_asked_for_again(ageing, start, file, caplog):
    ageing.pass_days(61)
    ageing.replies_to_lose = 1
    start(file)
    eventually(lambda: holds(file, "chub_svc_1"))
    assert "504" in caplog.text


def test_a_file_that_was_lost_is_written_again(ageing, start, file, clock):
    ageing.pass_days(61)
    start(file)
    ageing.sees("chub_svc_1")
    eventually(lambda: holds(file, "chub_svc_1"))
    file.unlink()

    def is_back():
        clock.monotonic += 10
        return holds(file, "chub_svc_1")

    eventually(is_back)


def test_with_nowhere_to_keep_the_next_token_it_only_warns_once(ageing, start, caplog):
    ageing.pass_days(80)
    start()
    ageing.sees("chub_svc_0")
    assert caplog.text.count("ends within 10 days") == 1
    assert len(ageing.ends) == 1


def test_a_store_that_does_not_work_starts_no_rotation_until_the_last_two_days(ageing, start, file, caplog):
    file.write_text("PORT=3000\n")
    forgetful = FlakyStore()
    forgetful.save = lambda text: None
    ageing.pass_days(61)
    for store in [file.parent / "absent" / "service-token", file, forgetful]:
        start(store)
    eventually(
        lambda: all(why in caplog.text for why in ["FileNotFound", "no verifier wrote", "did not keep"])
    )
    ageing.sees("chub_svc_0")
    assert len(ageing.ends) == 1
    ageing.pass_days(28)
    ageing.sees("chub_svc_1")
    assert file.read_text() == "PORT=3000\n"


def test_a_save_that_fails_after_the_rotation_is_tried_again_and_a_restart_loses_nothing(
    ageing, start, caplog
):
    store = FlakyStore()
    store.refuses = "chub_svc_1"
    ageing.pass_days(61)
    first = start(store)
    eventually(lambda: "cannot write" in caplog.text)
    first.close()
    start(store)
    ageing.sees("chub_svc_1")
    ageing.pass_days(3)
    store.refuses = None
    eventually(lambda: "chub_svc_1" in store.text)
    start(store)
    assert not re.search(r"chub_svc_\d", caplog.text)
