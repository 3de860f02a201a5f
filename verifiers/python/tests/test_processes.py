"""The verifier in processes of its own: forked, in a management command, and installed from a wheel."""

import json
import os
import subprocess
import sys
from pathlib import Path

import requests

from kit.waiting import eventually, free_port, is_listening

PACKAGE = Path(__file__).parents[1]


def django_environment(hub):
    return os.environ | {
        "PYTHONPATH": f"{PACKAGE / 'src'}{os.pathsep}{PACKAGE / 'tests'}",
        "DJANGO_SETTINGS_MODULE": "project.settings",
        "FIELDPASS_OPTIONS": json.dumps({name.upper(): value for name, value in hub.options().items()}),
    }


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_a_forked_worker_follows_the_feed_itself(hub):
    person, port = hub.person(), free_port()
    token = hub.sign_in(person["email"])["access_token"]
    gunicorn = [sys.executable, "-m", "gunicorn", "--preload", "--no-control-socket"]
    server = subprocess.Popen(
        [*gunicorn, "--bind", f"127.0.0.1:{port}", "project.preloaded:application"],
        env=django_environment(hub) | {"TOKEN": token},
    )

    def get():
        return requests.get(f"http://127.0.0.1:{port}/plain", headers={"Authorization": f"Bearer {token}"})

    try:
        eventually(lambda: server.poll() is not None or is_listening(port))
        assert get().json()["process"] != server.pid
        hub.disable(person)
        eventually(lambda: get().status_code == 401)
    finally:
        server.terminate()
        server.wait()


def test_a_management_command_starts_no_thread(hub):
    script = """
import threading
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
get_wsgi_application()
call_command("check")
print([thread.name for thread in threading.enumerate()])
"""
    output = run(sys.executable, "-m", "django", "shell", "--command", script, env=django_environment(hub))
    assert output.splitlines()[-1] == "['MainThread']"


def test_the_wheel_runs_in_an_empty_environment(hub, tmp_path):
    pip, python = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "venv/bin/python"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, PACKAGE)
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    [wheel] = tmp_path.glob("*.whl")
    run(
        *pip,
        "--python",
        python,
        "install",
        "--no-compile",
        "--constraint",
        PACKAGE / "requirements.txt",
        wheel,
    )

    # That it ends without close() also shows that the poller does not keep a process alive.
    script = """
import importlib.resources, importlib.util, json, sys
from fieldpass_verifier import Verifier
options, token = json.load(sys.stdin)
assert importlib.util.find_spec("django") is None
assert importlib.resources.files("fieldpass_verifier").joinpath("py.typed").is_file()
print(Verifier(**options).verify_session(token).email)
"""
    given = json.dumps([hub.options(), hub.sign_in("op1.north@example.com")["access_token"]])
    assert run(python, "-I", "-c", script, input=given, timeout=120) == "op1.north@example.com\n"
