"""The items of an app's two feeds, and how a page of them is read.

Items are dicts with the hub's field names, so a field that a later hub adds reaches the app.
"""

from collections.abc import Callable
from typing import Any, NotRequired, TypedDict, TypeVar, cast

from ._exact_json import members_of, parse_exactly, parts_of
from ._feed_error import FeedError
from ._fields import Json, nested, text

Item = TypeVar("Item")


class Operator(TypedDict):
    id: str
    email: str


class Amendment(TypedDict):
    reason: str | None
    withdraws: bool


class Attachment(TypedDict):
    name: str
    media_type: str
    size: int
    sha256: str
    status: str
    #: None while the hub does not have the file.
    url: str | None


class Capture(TypedDict):
    id: str
    app: str
    org: str
    plant: str
    kind: str
    seq: int
    #: None on a correction that a reviewer made at the hub.
    device_id: str | None
    #: None if a reviewer released a capture that had no valid lease.
    operator: Operator | None
    captured_at: str
    time_uncertain: bool
    device_time: str
    received_at: str
    #: A number is an `int` or a `Decimal`. One that neither can hold is a `str` of its exact text.
    payload: Any
    #: The payload's JSON, exactly as it was captured.
    payload_text: str
    attachments: list[Attachment]
    #: The id of the capture that this one corrects or withdraws.
    amends: str | None
    amendment: NotRequired[Amendment]
    status: str
    #: Why it was held, if it was held and then released.
    reason: NotRequired[str]
    explanation: NotRequired[str]


class CaptureEvent(TypedDict):
    #: The event's own id.
    id: str
    #: Such as `capture.reviewed` or `capture.completed`. A later hub may add more.
    type: str
    timestamp: str
    #: Its `id` is the capture's.
    data: dict[str, Any]


def read_capture(item: Json, source: str) -> Capture:
    text(item, "id")
    # An older hub does not send `amends`.
    return cast(Capture, {"amends": None, **item, "payload_text": members_of(source)["payload"]})


def read_event(item: Json, _source: str) -> CaptureEvent:
    text(item, "id")
    text(item, "type")
    nested(item, "data")
    return cast(CaptureEvent, item)


def read_page(body: bytes, read_item: Callable[[Json, str], Item]) -> tuple[list[Item], str]:
    """Gives the items and the next cursor."""
    try:
        source = body.decode()
        match parse_exactly(source):
            case {"items": list(items), "next_cursor": str(cursor)} if cursor:
                sources = parts_of(members_of(source)["items"])
                return [read_item(*pair) for pair in zip(items, sources, strict=True)], cursor
    except (ValueError, KeyError, AttributeError, RecursionError):
        pass
    raise FeedError("unexpected_answer", "the answer is not a page of the feed")
