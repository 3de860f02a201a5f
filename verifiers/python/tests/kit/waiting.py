"""Waiting for what another thread or process does. The deadline only stops a broken test from hanging."""

import random
import socket
import time
from contextlib import suppress

from fieldpass_verifier import Clock, Refusal

PORTS = range(30_000, 32_768)


def eventually(condition, limit=60):
    deadline = time.monotonic() + limit
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_port():
    """Holds the UDP port of the same number, which keeps other tests off it. See tests/src/ports.rs."""
    for port in random.sample(PORTS, len(PORTS)):
        with socket.socket(type=socket.SOCK_DGRAM) as claim, socket.socket() as probe, suppress(OSError):
            claim.bind(("127.0.0.1", port))
            probe.bind(("127.0.0.1", port))
            # The claim stays open until this process ends.
            claim.detach()
            return port
    raise AssertionError("no port is free")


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
