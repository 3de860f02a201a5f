"""The hub's rules for service tokens, with a calendar, for a stand-in to follow."""

from datetime import UTC, datetime

from kit.waiting import eventually

DAY = 86_400


class Ageing:
    def __init__(self):
        self.now = 0
        self.ends = {"chub_svc_0": 90 * DAY}
        self.replies_to_lose = 0
        self._used = []

    def pass_days(self, days):
        self.now += days * DAY

    def screen(self, path, token, headers):
        if token is None:
            return None
        if self.ends.get(token, 0) <= self.now:
            return 401, {}
        self._used.append(token)
        headers["X-Token-Expires-In"] = str(self.ends[token] - self.now)
        if not path.endswith("/rotate"):
            return None
        successor = f"chub_svc_{int(token[-1]) + 1}"
        if successor not in self.ends:
            self.ends |= {token: self.now + 2 * DAY, successor: self.now + 90 * DAY}
        if self.replies_to_lose:
            self.replies_to_lose -= 1
            return 504, {}
        return 200, {
            "token": successor,
            "expires_at": datetime.fromtimestamp(self.ends[successor], UTC).isoformat(),
        }

    def sees(self, token):
        """Waits for many more calls in a row with the token."""
        self._used.clear()
        eventually(lambda: self._used[-12:] == [token] * 12)
