"""The feed readers, with the real hub and the real agent."""

import json
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal
from functools import reduce

import pytest

from fieldpass_verifier import CaptureEventReader, CaptureReader, FeedError
from kit.demo import Phone
from kit.waiting import eventually

HEAD = "head.north@example.com"


@pytest.fixture(scope="module")
def phone(hub, tmp_path_factory):
    return Phone(hub, tmp_path_factory.mktemp("phone"))


@pytest.fixture
def file(hub, tmp_path):
    """A cursor file at the end of the feed, so that a test sees only its own captures."""
    path = tmp_path / "cursor"
    unread(reader_of(hub, path))
    return path


@pytest.fixture
def follow():
    """Follows in a thread, and gives the stop event and the outcome."""
    stop = threading.Event()
    with ThreadPoolExecutor() as threads:
        yield lambda reader, handler: (stop, threads.submit(reader.follow, handler, stop=stop))
        stop.set()


def reader_of(hub, store, kind=CaptureReader, **options):
    return kind(**{**hub.options("field"), "cursor_store": store, **options})


def unread(reader):
    items = []
    reader.catch_up(items.extend)
    return items


def ids_of(items):
    return [item["id"] for item in items]


def approve(hub, capture):
    hub.admin(f"/captures/{capture}/review", {"state": "approved"}, who=HEAD)


def fail(_):
    raise OSError("the database is down")


class OwnStore:
    text = None
    can_save = True

    def load(self):
        return self.text

    def save(self, text):
        self.text = text if self.can_save else fail(text)


def test_a_restarted_reader_resumes_from_its_file(hub, phone, file):
    ids, pages = phone.deliver("1", "2", "3"), []
    reader_of(hub, file, page_size=2).catch_up(lambda page: pages.append(ids_of(page)))
    assert pages == [ids[:2], ids[2:]]
    later = phone.deliver("4")
    assert ids_of(unread(reader_of(hub, file))) == later
    assert list(file.parent.iterdir()) == [file]


def test_a_page_comes_again_if_the_handler_or_the_apps_own_store_fails(hub, phone):
    store = OwnStore()
    reader = reader_of(hub, store, page_size=1)
    unread(reader)
    first, second = phone.deliver("1", "2")
    with pytest.raises(OSError, match="is down"):
        reader.follow(lambda page: ids_of(page) == [first] or fail(page))

    async def never_runs(_):
        pytest.fail("it ran")

    with pytest.raises(TypeError, match="async"):
        reader.catch_up(never_runs)
    store.can_save = False
    with pytest.raises(OSError, match="is down"):
        unread(reader)
    store.can_save = True
    assert ids_of(unread(reader)) == [second]


def test_hostile_payloads_arrive_exactly_and_do_not_stop_the_reader(hub, phone, file):
    decimals = ["0.1234567890123456789012345678901234567890", "1e999", "-1e-999", "7" * 5000]
    cases = {
        f"[{', '.join(decimals)}]": [Decimal(text) for text in decimals],
        "[9007199254740993,\n 4.20, 1e99999999999999999999]": [
            2**53 + 1,
            Decimal("4.2"),
            "1e99999999999999999999",
        ],
        r'{"payload": "\"}],:\\", "\ud800": "é\u0000"}': {"payload": '"}],:\\', "\ud800": "é\0"},
        '{"__proto__": {"admin": true}}': {"__proto__": {"admin": True}},
        "[" * 64 + "]" * 64: reduce(lambda inner, _: [inner], range(63), []),
        "null": None,
    }
    phone.deliver(*cases)
    captures = unread(reader_of(hub, file))
    assert [(capture["payload_text"], capture["payload"]) for capture in captures] == list(cases.items())
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE captures (id TEXT PRIMARY KEY, payload TEXT)")
        db.executemany("INSERT OR IGNORE INTO captures (id, payload) VALUES (:id, :payload_text)", captures)
        assert [text for (text,) in db.execute("SELECT payload FROM captures ORDER BY rowid")] == list(cases)


def test_a_review_is_an_event(hub, phone, follow):
    [capture], heard = phone.deliver('{"bar": 4}'), []
    reader = reader_of(hub, OwnStore(), CaptureEventReader)
    unread(reader)
    stop, following = follow(reader, lambda page: (heard.extend(page), stop.set()))
    approve(hub, capture)
    following.result(60)
    [event] = heard
    assert (event["type"], event["data"]["id"], event["data"]["state"]) == (
        "capture.reviewed",
        capture,
        "approved",
    )
    assert unread(reader) == [], "a stop in the handler still saves the cursor"


def test_a_reviewers_correction_is_a_capture_with_no_device(hub, phone, file):
    [wrong] = phone.deliver('{"bar": 50}')
    hub.admin(f"/captures/{wrong}/amend", {"payload": {"bar": 5}, "reason": "A slip"}, who=HEAD)
    original, correction = unread(reader_of(hub, file))
    assert (original["amends"], original["device_id"]) == (None, phone.id)
    assert (correction["amends"], correction["device_id"], correction["payload"]) == (wrong, None, {"bar": 5})
    assert correction["amendment"] == {"reason": "A slip", "withdraws": False}


def test_a_follower_outlasts_an_outage_and_a_stop_does_not_wait_for_its_poll(
    own_hub, follow, tmp_path, caplog
):
    phone, seen = Phone(own_hub, tmp_path), []
    reader = reader_of(own_hub, OwnStore())
    stop, following = follow(reader, seen.extend)
    own_hub.stop()
    eventually(lambda: "Could not read the hub's captures" in caplog.text)
    with pytest.raises(RuntimeError, match="already reading"):
        unread(reader)
    with pytest.raises(FeedError) as raised:
        reader_of(own_hub, OwnStore()).catch_up(fail, give_up_after=0.2)
    assert raised.value.code == "hub_unavailable"
    own_hub.start()
    ids = phone.deliver("1")
    eventually(lambda: ids_of(seen) == ids)
    time.sleep(0.2)
    stop.set()
    following.result(5)


@pytest.mark.parametrize("has_store", [False, True])
def test_a_refused_token_is_raised_and_not_tried_for_ever(hub, has_store):
    for token in ("chub_svc_wrong", hub.apps["portal"]["service_token"]):
        store = OwnStore() if has_store else None
        with pytest.raises(FeedError) as raised:
            reader_of(hub, OwnStore(), service_token=token, service_token_store=store).follow(fail)
        assert raised.value.code == "token_refused"


def test_a_bad_cursor_file_is_named_in_the_error_and_left_as_it_is(hub, file):
    good = json.loads(file.read_text())
    for content, fault in {
        b"": "is corrupt",
        b"\xff\x00": "is corrupt",
        b'{"version":1,"app': "is corrupt",
        json.dumps(good | {"feed": "capture-events"}).encode(): "is for field/capture-events",
        json.dumps(good | {"cursor": "nonsense"}).encode(): "is not one that the hub gave",
    }.items():
        file.write_bytes(content)
        with pytest.raises(FeedError) as raised:
            unread(reader_of(hub, file))
        assert raised.value.code == "bad_cursor"
        assert f"{file} {fault}" in str(raised.value)
        assert file.read_bytes() == content


def test_after_a_restore_the_app_is_told_why_and_both_feeds_are_read_again(own_hub, tmp_path):
    phone, backup = Phone(own_hub, tmp_path), tmp_path / "backup"
    [kept] = phone.deliver("1")
    own_hub.command("backup", backup)
    phone.deliver("2")
    approve(own_hub, kept)
    captures, events = tmp_path / "captures", tmp_path / "events"
    assert len(unread(reader_of(own_hub, captures))) == 2
    assert len(unread(reader_of(own_hub, events, CaptureEventReader))) == 1
    own_hub.stop()
    own_hub.command("restore", backup)
    own_hub.start()

    for kind, file, left in ((CaptureReader, captures, [kept]), (CaptureEventReader, events, [])):
        with pytest.raises(OSError, match="is down"):
            unread(reader_of(own_hub, file, kind, on_reset=fail))
        reasons = []
        reader = reader_of(own_hub, file, kind, on_reset=reasons.append)
        assert ids_of(unread(reader)) == left
        assert unread(reader) == []
        [reason] = reasons
        assert "before the hub was restored" in reason
