"""The Caddyfile in front of a real hub, over HTTPS, with a private CA that no trust store is told of."""

import json
import shutil
import socket
import ssl
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPSConnection

from conftest import DEPLOY, PATIENCE, demo, environment, free_port, real_hub, run, running, tool

HUB_HOST, APP_HOST = "id.localhost", "field.localhost"
CALLER = "127.0.0.2"
MIB = 1024 * 1024


def home(folder):
    return {"HOME": folder, "XDG_DATA_HOME": folder, "XDG_CONFIG_HOME": folder}


@contextmanager
def caddy(folder, upstream, caddyfile=DEPLOY / "Caddyfile"):
    """Only the listener and the certificates' source differ from the real thing."""
    names = {"HUB_HOST": HUB_HOST, "APP_HOST": APP_HOST, "HUB_UPSTREAM": upstream}
    adapt = (tool("caddy"), "adapt", "--config", caddyfile)
    config, port = (
        json.loads(subprocess.check_output(adapt, env=environment(names | home(folder)))),
        free_port(),
    )
    assert config["admin"]["disabled"]
    (server,) = config["apps"]["http"]["servers"].values()
    server |= {
        "listen": [f"127.0.0.1:{port}"],
        "protocols": ["h1", "h2"],
        "automatic_https": {"disable_redirects": True},
    }
    config["apps"]["http"]["https_port"] = port
    config["apps"]["tls"] = {"automation": {"policies": [{"issuers": [{"module": "internal"}]}]}}
    config["apps"]["pki"] = {"certificate_authorities": {"local": {"install_trust": False}}}
    (folder / "caddy.json").write_text(json.dumps(config))

    def connect(host=HUB_HOST):
        trust = ssl.create_default_context(cafile=folder / "caddy/pki/authorities/local/root.crt")
        link = HTTPSConnection(host, context=trust)
        plain = socket.create_connection(("127.0.0.1", port), PATIENCE, (CALLER, 0))
        link.sock = trust.wrap_socket(plain, server_hostname=host)
        return link

    def has_certificates():
        with suppress(OSError), closing(connect()), closing(connect(APP_HOST)):
            return True

    def ask(path, headers=None, *, host=HUB_HOST, body=None):
        with closing(connect(host)) as link:
            link.request("POST" if body else "GET", path, body, headers or {})
            answer = link.getresponse()
            answer.text = answer.read().decode()
            return answer

    with running(folder, tool("caddy"), "run", "--config", "caddy.json", env=home(folder)) as proxy:
        proxy.until(has_certificates)
        proxy.ask, proxy.connect = ask, connect
        yield proxy


def test_the_caddyfile_is_valid_as_it_stands(tmp_path):
    run(tool("caddy"), "validate", "--config", DEPLOY / "Caddyfile", env=environment(home(tmp_path)))


def test_a_hub_behind_it(tmp_path, operator_app):
    (tmp_path / "data").mkdir()
    shutil.copy(DEPLOY / "example.toml", tmp_path / "data/fieldpass.toml")
    settings = {
        "FIELDPASS_PUBLIC_URL": f"https://{HUB_HOST}",
        "FIELDPASS_OPERATOR_APP__PUBLIC_URL": f"https://{APP_HOST}",
        "FIELDPASS_OPERATOR_APP__FOLDER": operator_app,
        "FIELDPASS_TRUSTED_PROXIES": "127.0.0.1",
        "FIELDPASS_METRICS_TOKEN": "a-metrics-token-for-this-test",
        "FIELDPASS_BACKUP__STORE": "backups",
    }
    with real_hub(tmp_path, settings) as hub, caddy(tmp_path, hub.address) as proxy:
        ready = proxy.ask("/readyz")
        assert (ready.status, ready.headers["Strict-Transport-Security"]) == (200, "max-age=31536000")
        assert proxy.ask("/app/", host=APP_HOST).text == (operator_app / "index.html").read_text()
        assert proxy.ask("/console", host=APP_HOST).status == 404
        assert proxy.ask("/metrics").status == 404

        claims = {"X-Forwarded-For": "192.0.2.1", "X-Request-Id": "mine", "Referer": "/?code=SECRET"}
        (request_id,) = proxy.ask("/nowhere?code=SECRET", claims).headers.get_all("X-Request-Id")
        assert len(request_id) == 36, "Caddy makes UUIDs, and the hub does not"
        assert json.loads(hub.says(f".*{request_id}.*")[0])["ip"] == CALLER
        assert json.loads(proxy.says(f".*{request_id}.*")[0])["request"]["uri"] == "/nowhere"

        assert proxy.ask("/app").headers["Location"]
        proxy.says('"uri":"/app"')
        assert '"Location"' not in proxy.log.read_text()
        assert "SECRET" not in proxy.log.read_text()


def test_behind_cloudflare_the_hub_learns_the_callers_address(tmp_path):
    caddyfile = tmp_path / "Caddyfile"
    caddyfile.write_text((DEPLOY / "Caddyfile").read_text().replace("#trusted_proxies", "trusted_proxies"))
    (tmp_path / "data").mkdir()
    shutil.copy(DEPLOY / "example.toml", tmp_path / "data/fieldpass.toml")
    # No test can call from Cloudflare's ranges, so CALLER stands for a proxy between Cloudflare and Caddy.
    settings = {
        "FIELDPASS_PUBLIC_URL": f"https://{HUB_HOST}",
        "FIELDPASS_TRUSTED_PROXIES": f"127.0.0.1,{CALLER},cloudflare",
        "FIELDPASS_BACKUP__STORE": "backups",
    }
    with real_hub(tmp_path, settings) as hub, caddy(tmp_path, hub.address, caddyfile) as proxy:
        proxy.ask("/nowhere", {"X-Forwarded-For": "192.0.2.1,203.0.113.9, 162.158.1.1"})
        assert json.loads(hub.says(".*/nowhere.*")[0])["ip"] == "203.0.113.9"


def test_its_error_lines_hold_no_code(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as broken:
        broken.settimeout(PATIENCE)
        with (
            caddy(tmp_path, f"127.0.0.1:{broken.getsockname()[1]}") as proxy,
            closing(proxy.connect()) as link,
        ):
            link.request("POST", "/callback?code=SECRET", "body")
            broken.accept()[0].close()
            assert link.getresponse().status == 502
            proxy.says("http.log.error")
            assert "SECRET" not in proxy.log.read_text()


def test_a_body_is_passed_on_as_it_arrives(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as behind:
        behind.settimeout(PATIENCE)
        with (
            caddy(tmp_path, f"127.0.0.1:{behind.getsockname()[1]}") as proxy,
            closing(proxy.connect()) as link,
        ):
            link.request("PUT", "/file", bytes(32 * 1024), {"Content-Length": str(2 * MIB)})
            with behind.accept()[0] as passed, passed.makefile("rb") as stream:
                passed.settimeout(PATIENCE)
                assert len(stream.read(16 * 1024)) == 16 * 1024


def test_the_largest_body_and_a_long_poll_get_through(tmp_path):
    with demo(tmp_path) as hub, caddy(tmp_path, hub.address) as proxy:
        token = json.loads((tmp_path / "fieldpass-demo/demo.json").read_text())["apps"]["field"][
            "service_token"
        ]
        bearer = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        body = json.dumps({"items": [{"key": "a", "body": {}}]}).rjust(16 * MIB)
        answer = proxy.ask("/api/v1/apps/field/collections/notes", bearer, body=body)
        assert json.loads(answer.text) == {"changed": 1}

        cursor = json.loads(proxy.ask("/api/v1/apps/field/captures?limit=1000", bearer).text)["next_cursor"]
        began = time.monotonic()
        assert proxy.ask(f"/api/v1/apps/field/captures?wait=2&after={cursor}", bearer).status == 200
        assert time.monotonic() - began > 1.5
