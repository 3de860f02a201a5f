"""What can be checked with no Docker engine and no systemd running."""

import re
import shutil
import subprocess

from conftest import DEPLOY, HUB, ROOT, environment, run, tool


def compose():
    has_plugin = shutil.which("docker") and not (
        subprocess.run(["docker", "compose", "version"], capture_output=True).returncode
    )
    return ["docker", "compose"] if has_plugin else [tool("docker-compose")]


def test_compose_needs_its_passwords_publishes_only_caddy_and_trusts_only_caddy(tmp_path):
    folder = tmp_path / "deploy"
    folder.mkdir()
    shutil.copy(DEPLOY / "compose.yaml", folder)
    shutil.copy(DEPLOY / "example.env", folder / ".env")
    command = [*compose(), "--file", "compose.yaml", "config"]
    refused = subprocess.run(command, cwd=folder, env=environment(), capture_output=True, text=True)
    assert refused.returncode
    assert "set it in .env" in refused.stderr

    config = run(*command, cwd=folder, env=environment({"DATABASE_PASSWORD": "a", "POSTGRES_PASSWORD": "b"}))
    services = dict(re.findall(r"(?m)^  (caddy|hub|postgres):\n((?:    .*\n)+)", config))
    assert [name for name, service in services.items() if "ports:" in service] == ["caddy"]
    address = re.search(r"ipv4_address: (\S+)", services["caddy"])[1]
    assert f"FIELDPASS_TRUSTED_PROXIES: {address}\n" in services["hub"]


def test_the_image_is_given_every_crate_of_the_workspace():
    members = re.search(r"(?s)\nmembers = \[(.*?)\]", (ROOT / "Cargo.toml").read_text())[1]
    given = re.findall(r"(?m)^!(.+)", (ROOT / ".dockerignore").read_text())
    assert set(re.findall(r'"([\w-]+)[^"]*"', members)) <= set(given)


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / "fieldpass.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/fieldpass/fieldpass", str(HUB.resolve())))
    # An unknown key is only a warning, and the host's own units may have some.
    assert unit.name not in run(tool("systemd-analyze"), "verify", unit)


def test_every_test_that_the_controls_name_exists():
    named = re.findall(r"`([a-z0-9]+(?:_[a-z0-9]+){5,})`", (ROOT / "docs/controls.md").read_text())
    suite = "".join(file.read_text() for file in (ROOT / "tests/suite").rglob("*.rs"))
    assert named
    assert [name for name in named if f"fn {name}(" not in suite] == []
