"""Real programs for the deployment tests. Each listens on loopback only, and stops with its test."""

import os
import random
import re
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

DEPLOY = Path(__file__).resolve().parents[1]
ROOT = DEPLOY.parent
BINARIES = Path(os.environ.get("FIELDPASS_BIN", ROOT / "target/debug"))
HUB = BINARIES / "fieldpass"
PATIENCE = 120
PORTS = range(30_000, 32_768)


def missing(what):
    if os.environ.get("CI") == "true":
        pytest.fail(f"MISSING: {what}, and CI skips nothing")
    pytest.skip(f"needs {what}, which is not installed")


def tool(name):
    return shutil.which(name) or missing(name)


def environment(more=None):
    """Whatever this shell has set up for a real hub stays out."""
    return {"PATH": os.environ["PATH"]} | {name: str(value) for name, value in (more or {}).items()}


def run(*command, **options):
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=5 * PATIENCE, **options
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE) as answer:
        return answer.read().decode()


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


class Program:
    def __init__(self, process, log):
        self.process, self.log = process, log

    def until(self, found):
        deadline = time.monotonic() + PATIENCE
        while not (result := found()):
            assert self.process.poll() is None, self.log.read_text()
            assert time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.1)
        return result

    def says(self, pattern):
        """Matches whole lines only, since the last may be half written."""
        return self.until(lambda: re.search(pattern, self.log.read_text().rpartition("\n")[0]))


@contextmanager
def running(folder, *command, env=None):
    log = folder / f"{Path(command[0]).name}.log"
    with log.open("w") as out:
        process = subprocess.Popen(command, cwd=folder, env=environment(env), stdout=out, stderr=out)
    try:
        yield Program(process, log)
    finally:
        process.kill()
        process.wait()


@contextmanager
def demo(folder, binary=HUB):
    with running(folder, binary, "demo", "--listen", "127.0.0.1:0") as hub:
        hub.address = hub.says(r"open http://([\d.:]+)")[1]
        yield hub


@contextmanager
def real_hub(folder, env):
    env = env | {"FIELDPASS_DATA": folder / "data", "FIELDPASS_LISTEN": "127.0.0.1:0"}
    run(HUB, "init", "--owner", "owner@example.com", env=environment(env))
    with running(folder, HUB, "serve", env=env) as hub:
        hub.address = hub.says(r"is serving \S+ on ([\d.:]+)")[1]
        yield hub


@pytest.fixture(scope="session")
def operator_app():
    built = ROOT / "web/app/dist"
    return built if built.is_dir() else missing("Node, to build the operator app")
