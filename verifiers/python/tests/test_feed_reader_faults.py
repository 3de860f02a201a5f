"""The feed readers, with a stand-in for what a real hub cannot be made to answer."""

import threading
import time
from email.utils import formatdate

import pytest

from fieldpass_verifier import CaptureEventReader, CaptureReader, FeedError
from kit.ageing import Ageing

CAPTURE = {"id": "one", "payload": 1}


def page(*items):
    return 200, {"items": items, "next_cursor": "1"}


def script(stand_in, *answers):
    """Gives each status, body and Retry-After in turn, and then empty pages. Returns the calls' times."""
    times, remaining = [], iter(answers)

    def screen(_path, _token, headers):
        times.append(time.monotonic())
        status, body, *retry_after = next(remaining, page())
        headers.update(("Retry-After", value) for value in retry_after)
        return status, body

    stand_in.screen = screen
    return times


def stop_after(seconds):
    stop = threading.Event()
    threading.Timer(seconds, stop.set).start()
    return stop


@pytest.fixture
def options(stand_in, tmp_path):
    return stand_in.options() | {"cursor_store": tmp_path / "cursor"}


@pytest.fixture
def read(options):
    def unread(kind=CaptureReader, **more):
        items = []
        kind(**options | more).catch_up(items.extend)
        return items

    return unread


def test_it_backs_off_after_a_5xx_and_waits_as_long_as_a_429_asks(stand_in, read):
    times = script(stand_in, (502, {}), (429, {}, "1"), page(CAPTURE))
    assert len(read()) == 1
    assert times[1] - times[0] >= 0.1
    assert times[2] - times[1] >= 1


def test_a_one_shot_read_gives_up_at_once_if_retry_after_is_beyond_its_patience(stand_in, read):
    times = script(stand_in, (503, {}, formatdate(time.time() + 600, usegmt=True)))
    with pytest.raises(FeedError) as raised:
        read()
    assert (raised.value.code, len(times)) == ("hub_unavailable", 1)


def test_a_stop_ends_a_back_off(stand_in, options):
    times = script(stand_in, (503, {}, "30"))
    CaptureReader(**options).follow(pytest.fail, stop=stop_after(0.5))
    [asked_at] = times
    assert time.monotonic() - asked_at < 10


def test_a_follower_asks_the_hub_to_wait_and_does_not_hammer_one_that_will_not(stand_in, options):
    queries = []
    stand_in.faults["/api/v1/apps/portal/captures"] = lambda query: queries.append(query) or page()
    CaptureReader(**options).follow(pytest.fail, stop=stop_after(0.5))
    assert queries == [{"limit": "100", "wait": "25"}]


@pytest.mark.parametrize(
    "answer",
    [
        (404, {}),
        (410, {"code": "cursor_reset"}),
        (200, "Welcome"),
        (200, {"items": []}),
        page(7),
        page({"id": "one"}),
    ],
)
def test_an_answer_that_trying_again_cannot_mend_is_raised(stand_in, read, answer):
    times = script(stand_in, answer)
    with pytest.raises(FeedError) as raised:
        read()
    assert (raised.value.code, len(times)) == ("unexpected_answer", 1)


def test_a_page_of_the_largest_size_is_read_and_a_short_page_is_not_taken_for_the_end(stand_in, read):
    large = [{"id": f"large-{n}", "payload": '"x' * 87_000} for n in range(33)]
    script(stand_in, page(*large), page(CAPTURE))
    assert [{"id": item["id"], "payload": item["payload"]} for item in read()] == [*large, CAPTURE]


def test_an_event_of_a_later_type_reaches_the_handler_whole(stand_in, read):
    event = {
        "id": "one",
        "type": "capture.later",
        "timestamp": "2100-01-01T00:00:00Z",
        "data": {"id": "two"},
        "more": 1,
    }
    script(stand_in, page(event))
    assert read(CaptureEventReader) == [event]


def test_a_one_shot_read_saves_a_rotated_token_and_recovers_it_from_a_restored_hub(stand_in, read, tmp_path):
    ageing, file = Ageing(), tmp_path / "token"
    stand_in.screen = ageing.screen
    stand_in.faults["/api/v1/apps/portal/captures"] = lambda _: page()
    ageing.pass_days(70)
    backup = dict(ageing.ends)
    read(service_token="chub_svc_0", service_token_store=file)
    assert '"chub_svc_1"' in file.read_text()
    ageing.ends = backup
    assert read(service_token="chub_svc_0", service_token_store=file) == []
    assert "chub_svc_1" in ageing.ends


@pytest.mark.parametrize(
    "slip",
    [{"cursor_store": ""}, {"cursor_store": None}, {"page_size": 1001}, {"on_reset": "log"}, {"app": ""}],
)
def test_options_that_cannot_work_are_refused_at_once(options, slip):
    with pytest.raises(ValueError, match=f"^{next(iter(slip))} "):
        CaptureReader(**options | slip)
