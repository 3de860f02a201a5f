"""Ends a person's sign-in once it has gone unused for too long."""

import logging
import threading

from ._caller import Caller
from ._hub import Hub, HubError
from ._refusal import invalid_token
from ._store import Store

log = logging.getLogger("fieldpass_verifier")

DEFAULT_TIMEOUT = 15 * 60
# A sign-in that is forgotten counts as new, so this is far longer than one lasts unrefreshed.
_REMEMBER = 30 * 24 * 3600
_REVOKE_EVERY = 60
_IDLED_OUT = 0.0


def check_activity(caller: Caller, token: str, *, timeout: float, store: Store, hub: Hub, now: float) -> None:
    # A device locks itself, and is meant to be silent for days.
    if caller.kind != "person" or caller.device is not None:
        return
    sid = caller.claims["sid"]
    last_seen = store.get(f"seen:{sid}")
    if last_seen is None or now - last_seen < timeout:
        store.set(f"seen:{sid}", now, _REMEMBER)
        return
    store.set(f"seen:{sid}", _IDLED_OUT, _REMEMBER)
    if store.add(f"revoking:{sid}", now, _REVOKE_EVERY):
        threading.Thread(target=_revoke, args=(hub, token), name="fieldpass-revoke", daemon=True).start()
    raise invalid_token("This sign-in was idle for too long. Sign in again.")


def _revoke(hub: Hub, token: str) -> None:
    try:
        hub.revoke(token)
    except HubError as error:
        log.warning("Could not end an idle sign-in at the hub: %s", error)
