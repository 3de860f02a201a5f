"""Asks the hub whether the app's policies let a person do something."""

import json
import logging
from dataclasses import dataclass

from ._caller import Caller
from ._fields import Json, text, texts
from ._hub import Hub, HubError
from ._refusal import hub_unavailable
from ._requirement import Requirement

log = logging.getLogger("fieldpass_verifier")


@dataclass(frozen=True, kw_only=True)
class Decision:
    allowed: bool
    #: `allowed`, `no_access`, `no_permission`, `forbidden`, `not_permitted` or `undecidable`.
    basis: str
    #: The `@id` of each policy that decided it.
    policies: tuple[str, ...]
    #: Fit to show to the person.
    message: str

    def __bool__(self) -> bool:
        """Otherwise `if verifier.decide(...)` would let everyone in."""
        return self.allowed


def decide(caller: Caller, question: Json, hub: Hub) -> Decision:
    Requirement().check(caller)
    asked = json.dumps({**question, "user": caller.sub, "device": caller.device})
    try:
        answer = hub.decide(asked)
        return Decision(
            allowed=answer.get("allowed") is True,
            basis=text(answer, "basis"),
            policies=texts(answer, "policies"),
            message=str(answer.get("message", "")),
        )
    except (HubError, ValueError) as error:
        if isinstance(error, HubError) and error.status in (400, 413):
            raise ValueError(f"The hub cannot answer this question. {error.detail}") from None
        log.warning("Could not get a decision: %s", error)
        raise hub_unavailable(error.retry_after if isinstance(error, HubError) else 0) from None
