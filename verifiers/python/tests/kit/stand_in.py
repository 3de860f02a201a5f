"""A stand-in hub, for what the real one will not do: sign bad tokens, hang, or answer nonsense."""

import json
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from joserfc import jwt
from joserfc.jwk import ECKey

from kit.calls import present

DISCOVERY = "/.well-known/openid-configuration"
FEED = "/api/v1/revocations"
KEYS = "/keys"


def new_key():
    return ECKey.generate_key("P-256", auto_kid=True)


class StandIn:
    def __init__(self):
        self.keys = [new_key()]
        self.items = []
        self.asked = []
        # By path, a function of the query that gives a status and a body, or None to answer as usual.
        self.faults = {}
        # As a fault, for every request: given its path, its Bearer token, and headers for the reply.
        self.screen = lambda path, token, headers: None
        self.closing = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.hub = self
        self.issuer = f"http://127.0.0.1:{self._server.server_port}"
        self.metadata = {"issuer": self.issuer, "jwks_uri": self.issuer + KEYS}
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()

    def options(self):
        return {"issuer": self.issuer, "app": "portal", "service_token": "service-secret"}

    def token(self, key=None, header=None, **claims):
        """A good token, but for what is given. None leaves a field out."""
        key, now = key or self.keys[0], int(time.time())
        header = present({"typ": "at+jwt", "alg": "ES256", "kid": key.kid, **(header or {})})
        good = {"iss": self.issuer, "aud": "portal", "client_id": "portal", "iat": now, "exp": now + 900}
        good |= {"sub": "person", "email": "staff@example.com", "jti": "one", "sid": "sign-in", "ver": 1}
        good |= {"org": "an-organisation", "roles": [], "permissions": [], "plants": []}
        good |= {"dataClassCap": "internal"}
        return jwt.encode(header, present(good | claims), key, algorithms=[header["alg"]], default_type=None)

    def revoke(self, sid, kind="ended", min_ver=None):
        expires_at = (datetime.now(UTC) + timedelta(days=1)).isoformat()
        self.items.append({"sid": sid, "kind": kind, "min_ver": min_ver, "expires_at": expires_at})

    def answer(self, path, query):
        self.asked.append(path)
        if path in self.faults and (fault := self.faults[path](query)):
            return fault
        if path == DISCOVERY:
            return 200, self.metadata
        if path == KEYS:
            return 200, {"keys": [key.as_dict() for key in self.keys]}
        if path != FEED:
            return 404, {}
        after = int(query.get("after", 0))
        self.closing.wait(min(int(query["wait"]), 0.02))
        items = self.items[after : after + int(query["limit"])]
        key_ids = [key.kid for key in self.keys]
        return 200, {"items": items, "next_cursor": str(after + len(items)), "key_ids": key_ids}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hub, headers = self.server.hub, {}
        token = self.headers.get("Authorization", "").removeprefix("Bearer ") or None
        status, body = hub.screen(url.path, token, headers) or hub.answer(
            url.path, dict(parse_qsl(url.query))
        )
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        if status == 307:
            self.send_header("Location", body)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass
