"""Waits that end soon after a stop event is set.

They only look at the event. Waiting on it takes its lock, and a signal handler that sets it could deadlock.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Result = TypeVar("Result")

_LOOK_EVERY = 0.1


def pause(seconds: float, stop: threading.Event) -> None:
    ends = time.monotonic() + seconds
    while not stop.is_set() and (left := ends - time.monotonic()) > 0:
        time.sleep(min(left, _LOOK_EVERY))


def unless_stopped(call: Callable[[], Result], stop: threading.Event) -> Result | None:
    """urllib3 cannot cancel a request. So the call runs in a thread, which a stop leaves to end by itself."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:  # Whatever it was, the waiting thread must hear of it.
            outcome.set_exception(error)

    threading.Thread(target=run, name="fieldpass-feed", daemon=True).start()
    while not stop.is_set():
        if wait([outcome], _LOOK_EVERY).done and not stop.is_set():
            return outcome.result()
    return None
