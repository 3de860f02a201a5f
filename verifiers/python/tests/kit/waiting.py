"""Waiting for what another thread or process does. The deadline only stops a broken test from hanging."""

import socket
import time

from fieldpass_verifier import Clock, Refusal


def eventually(condition, limit=60):
    deadline = time.monotonic() + limit
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class MovableClock(Clock):
    """Each of its two clocks can be moved alone."""

    wall = 0
    monotonic = 0

    def now(self):
        return super().now() + self.wall

    def elapsed(self):
        return super().elapsed() + self.monotonic


def refusal_of(check, *args, **kwargs):
    try:
        check(*args, **kwargs)
    except Refusal as refusal:
        return refusal
    return None
