"""The real hub and the real agent, as processes."""

import hashlib
import json
import os
import secrets
import subprocess
from datetime import UTC, datetime, timedelta
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urljoin, urlsplit

import requests

from kit.calls import encode, proof
from kit.waiting import eventually, free_port, is_listening

BIN = Path(os.environ.get("FIELDPASS_BIN") or Path(__file__).parents[4] / "target/debug")
CALLBACK = "http://127.0.0.1:1/callback"
APPROVERS = {"confidential": "ict@example.com", "secret": "gceo@example.com"}


class Form(HTMLParser):
    """A page's first form, as its first button would send it."""

    def __init__(self, page):
        super().__init__()
        self.action, self.fields, self.done = None, {}, False
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        if self.done:
            return
        if tag == "form":
            self.action = attributes.get("action", "")
        elif self.action is not None and tag in ("input", "button"):
            if "name" in attributes:
                self.fields[attributes["name"]] = attributes.get("value", "on")
            self.done = tag == "button"


class Demo:
    def __init__(self, data, **environment):
        self.data, self.port, self._environment = data, free_port(), environment
        self.issuer = f"http://127.0.0.1:{self.port}"
        self.start()
        self.apps = json.loads((data / "demo.json").read_text())["apps"]
        self._console = {}

    def start(self):
        command = [BIN / "fieldpass", "demo", "--listen", f"127.0.0.1:{self.port}", "--data", self.data]
        self.process = subprocess.Popen(command, env=os.environ | self._environment)
        eventually(lambda: self.process.poll() is not None or is_listening(self.port))
        eventually(lambda: requests.get(f"{self.issuer}/readyz").ok)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def command(self, *arguments):
        subprocess.run([BIN / "fieldpass", *arguments, "--data", self.data], check=True)

    def rotate_keys(self):
        self.command("keys", "rotate")

    def options(self, app="portal"):
        return {"issuer": self.issuer, "app": app, "service_token": self.apps[app]["service_token"]}

    def browse(self, url):
        """Goes through the hub's pages, and gives the address that it sends the browser on to."""
        with requests.Session() as browser:
            reply = browser.get(url, allow_redirects=False)
            for _ in range(10):
                if reply.is_redirect:
                    url = urljoin(url, reply.headers["Location"])
                    if not url.startswith(f"{self.issuer}/"):
                        return url
                    reply = browser.get(url, allow_redirects=False)
                else:
                    assert reply.ok, reply.text
                    form = Form(reply.text)
                    url = urljoin(url, form.action)
                    reply = browser.post(url, form.fields, allow_redirects=False)
        raise AssertionError("the sign-in goes round in circles")

    def sign_in(self, email, app="portal", key=None, provider="entra", **asked):
        secret = secrets.token_urlsafe(32)
        query = {
            "response_type": "code",
            "client_id": app,
            "redirect_uri": CALLBACK,
            "scope": "openid email offline_access",
            "code_challenge": encode(hashlib.sha256(secret.encode()).digest()),
            "code_challenge_method": "S256",
            "provider": provider,
            "login_hint": email,
            **asked,
        }
        back = self.browse(f"{self.issuer}/oauth/authorize?{urlencode(query)}")
        [code] = parse_qs(urlsplit(back).query)["code"]
        grant = {"grant_type": "authorization_code", "code": code, "code_verifier": secret}
        return self.token(app, key, redirect_uri=CALLBACK, **grant)

    def refresh(self, tokens, app="portal"):
        return self.token(app, grant_type="refresh_token", refresh_token=tokens["refresh_token"])

    def token(self, app, key=None, **form):
        url = f"{self.issuer}/oauth/token"
        form |= {"client_id": app, "client_secret": self.apps.get(app, {}).get("client_secret")}
        reply = requests.post(url, form, headers=key and {"DPoP": proof(key, htm="POST", htu=url)})
        if reply.json().get("error") == "use_dpop_nonce":
            again = proof(key, htm="POST", htu=url, nonce=reply.headers["DPoP-Nonce"])
            reply = requests.post(url, form, headers={"DPoP": again})
        return reply.json()

    def admin(self, path, body=None, method="POST", who="it@example.com"):
        if who not in self._console:
            self._console[who] = self.sign_in(who, "console")["access_token"]
        headers = {"Authorization": f"Bearer {self._console[who]}"}
        content = {"data" if isinstance(body, str) else "json": body}
        reply = requests.request(method, f"{self.issuer}/api/v1/admin{path}", headers=headers, **content)
        assert reply.ok, reply.text
        return reply.json() if reply.content else None

    def approve(self, request):
        for step in request["steps"]:
            self.admin(f"/requests/{request['id']}/approve", {}, who=APPROVERS[step["approver"]["who"]])

    def register(self):
        """Someone new, so that tests which share a hub do not meet."""
        return self.admin("/users", {"email": f"staff.{secrets.token_hex(4)}@example.com"})

    def person(self, app="portal", role="member", plant=None, **place):
        person = self.register()
        answer = self.admin(
            f"/users/{person['id']}/grants", {"app": app, "role": role, "plant": plant, **place}
        )
        if "steps" in answer:
            self.approve(answer)
        return person

    def access_token(self, app="portal", key=None, **grant):
        return self.sign_in(self.person(app, **grant)["email"], app, key)["access_token"]

    def change_role(self, person, role):
        self.admin(f"/users/{person['id']}/grants", {"app": "portal", "role": role, "action": "replace"})

    def disable(self, person):
        self.admin(f"/users/{person['id']}/disable", {"reason": "left"})

    def add_app(self, **rules):
        app = f"app-{secrets.token_hex(4)}"
        rules |= {"name": app, "confidential": True, "loopback_redirects": True}
        saved = self.admin(f"/apps/{app}", {"roles": {"member": ["reports:read"]}, **rules}, "PUT")
        service = self.admin(f"/apps/{app}/service-tokens")
        self.apps[app] = {
            "client_secret": saved["client_secret"],
            "service_token": service["token"],
            "service_token_id": service["id"],
        }
        return app

    def api_token(self, *abilities, app="portal", **more):
        """One that needs approval is approved and collected."""
        expires_at = (datetime.now(UTC) + timedelta(days=1)).strftime("%Y-%m-%dT%H:%M:%SZ")
        wanted = {"name": "Export", "app": app, "abilities": abilities, "expires_at": expires_at, **more}
        asked = self.admin("/api-tokens", wanted)
        if asked["status"] != "pending":
            return asked
        self.approve(self.admin("/requests", method="GET")["items"][0])
        return self.admin(f"/api-tokens/{asked['id']}/collect")


class Phone:
    """An enrolled agent, with an operator of the north plant signed in."""

    def __init__(self, hub, folder):
        self.folder = folder
        self.operator = hub.person("field", "operator", "north")
        link = hub.admin("/enrollments", {"app": "field", "plant": "north", "label": "Phone"})["link"]
        self.id = self.run("enroll", link)["device_id"]
        url = self.run("login", "--begin", "--hint", self.operator["email"])["url"]
        self.run("login", "--finish", hub.browse(url))

    def run(self, *arguments, stdin=None):
        agent = [BIN / "fieldpass-agent", "--dir", self.folder / "agent", "--key-file", self.folder / "key"]
        command = [*agent, "--json", *arguments]
        output = subprocess.run(command, input=stdin, check=True, stdout=subprocess.PIPE).stdout
        return json.loads(output or "null")

    def deliver(self, *payloads):
        """Captures each JSON text, syncs, and gives their ids."""
        ids = [self.run("capture", "reading", stdin=payload.encode())["id"] for payload in payloads]
        self.run("sync")
        return ids

    def credentials(self, method, url):
        headers = self.run("headers", method, url)
        return headers["Authorization"].removeprefix("DPoP "), headers["DPoP"]
